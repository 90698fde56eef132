//! One renderer process, from both of its ends.
//!
//! The server writes a line of JSON to the renderer's standard input: first the template's sources,
//! and then the variables of each chat. The renderer answers each with a line of JSON that is
//! either an error or the length of a text, and then with that text. So the server knows how much
//! memory a prompt needs before it takes any.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::process::{self, Child, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{env, fs, thread};

use serde::Serialize;

use super::compiled::CompiledTemplate;
use crate::budget::{BudgetError, Reservation};

/// The first command-line argument that makes the binary act as a renderer.
pub(crate) const RENDERER_ARGUMENT: &str = "__render-template";
/// A renderer ends itself, with [`TIMED_OUT`] as its exit code, if its template takes this long.
const TIME_LIMIT: Duration = Duration::from_secs(5);
const TIMED_OUT: i32 = 124;
/// The server kills a renderer that has neither answered nor ended itself after this long.
const DEADLINE: Duration = TIME_LIMIT.saturating_add(Duration::from_secs(1));
#[cfg(unix)]
const MEMORY_LIMIT: u64 = 1 << 30;
/// A template chooses its own error's text, so that is cut to this length.
const MAX_ERROR_BYTES: usize = 4096;

/// What a renderer that is still running has answered.
pub(super) enum Answer {
    Text(String),
    /// The template has failed, for this reason.
    Refused(String),
    /// The budget has no room for the text, which has been discarded.
    NoRoom(BudgetError),
}

/// Why a renderer has given no answer. It is no longer running.
#[derive(Debug, thiserror::Error)]
pub(super) enum RendererDeath {
    #[error("its template has run out of time")]
    TimedOut,
    /// It ended as it does when its template runs out of memory or stack.
    #[error("it has crashed")]
    Crashed,
    #[error("it has been killed")]
    Killed,
    #[error("it has stopped answering")]
    Unresponsive,
    #[error("it cannot be started: {0}")]
    CannotStart(#[from] io::Error),
}

pub(super) struct RendererProcess {
    child: Child,
    input: BufWriter<ChildStdin>,
    output: BufReader<ChildStdout>,
}

impl RendererProcess {
    pub(super) fn spawn() -> io::Result<Self> {
        // `/proc/self/exe` stays the running binary even if an upgrade has replaced its file.
        let binary =
            if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { env::current_exe()? };
        let mut command = Command::new(binary);
        // In a process group of its own, the child does not receive the terminal's Ctrl-C. The
        // server still needs it while draining.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        command
            .arg(RENDERER_ARGUMENT)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut child = command.spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let (input, output) = pipes.expect("both are piped");
        Ok(Self { child, input: BufWriter::new(input), output: BufReader::new(output) })
    }

    pub(super) fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Sends a message and reads the answer, for whose text `reservation` grows first. This blocks
    /// for at most [`DEADLINE`].
    pub(super) fn ask(
        &mut self,
        message: &impl Serialize,
        reservation: &Reservation,
    ) -> Result<Answer, RendererDeath> {
        let Self { child, input, output } = self;
        let mut is_overdue = false;
        // Killing the child closes its pipes, which ends a read or a write that is blocked on them.
        let kill = || {
            is_overdue = true;
            _ = child.kill();
        };
        let exchange = || {
            write_line(input, message)?;
            input.flush()?;
            read_answer(output, reservation)
        };
        match with_watchdog(DEADLINE, kill, exchange)? {
            Ok(answer) if !is_overdue => Ok(answer),
            _ if is_overdue => Err(RendererDeath::Unresponsive),
            _ => Err(self.stop().map_or(RendererDeath::Killed, cause_of_death)),
        }
    }

    /// A child that has begun to end keeps its own status.
    fn stop(&mut self) -> io::Result<ExitStatus> {
        _ = self.child.kill();
        self.child.wait()
    }
}

impl Drop for RendererProcess {
    fn drop(&mut self) {
        _ = self.stop();
    }
}

fn cause_of_death(status: ExitStatus) -> RendererDeath {
    // Rust aborts when memory or stack runs out. A stack overflow may also end in a bad access.
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        const SIGABRT: i32 = 6;
        const SIGSEGV: i32 = 11;
        let is_crash = matches!(signal, SIGABRT | SIGSEGV);
        return if is_crash { RendererDeath::Crashed } else { RendererDeath::Killed };
    }
    if status.code() == Some(TIMED_OUT) { RendererDeath::TimedOut } else { RendererDeath::Crashed }
}

fn read_answer(output: &mut impl BufRead, reservation: &Reservation) -> io::Result<Answer> {
    let mut line = String::new();
    output.read_line(&mut line)?;
    let len = match serde_json::from_str::<Result<usize, String>>(&line)? {
        Ok(len) => len,
        Err(reason) => return Ok(Answer::Refused(reason)),
    };
    if let Err(error) = reservation.try_grow_to(len) {
        io::copy(&mut output.take(len as u64), &mut io::sink())?;
        return Ok(Answer::NoRoom(error));
    }
    let mut text = vec![0; len];
    output.read_exact(&mut text)?;
    String::from_utf8(text).map(Answer::Text).map_err(io::Error::other)
}

/// The main function of a renderer. It reads a template's sources, and answers with the names of
/// its variables, a line each. Then it renders each line of variables that it reads, until the
/// server has gone.
pub(crate) fn run_renderer_process() -> io::Result<()> {
    // Setting a limit fails if it is already lower, which is just as good.
    #[cfg(unix)]
    for (resource, most) in [(rlimit::Resource::DATA, MEMORY_LIMIT), (rlimit::Resource::CORE, 0)] {
        _ = resource.set(most, most);
    }
    // If the server's cgroup runs out of memory, Linux should kill a renderer and not the server.
    _ = fs::write("/proc/self/oom_score_adj", "1000");

    let time_out = || process::exit(TIMED_OUT);
    let mut lines = io::stdin().lines();
    let sources = serde_json::from_str(&lines.next().transpose()?.unwrap_or_default())?;
    let template = match with_watchdog(TIME_LIMIT, time_out, || CompiledTemplate::new(&sources))? {
        Ok((template, variable_names)) => {
            write_answer(Ok(variable_names.join("\n")))?;
            template
        }
        Err(reason) => return write_answer(Err(reason)),
    };
    for line in lines {
        write_answer(match serde_json::from_str(&line?) {
            Ok(variables) => with_watchdog(TIME_LIMIT, time_out, || template.render(&variables))?,
            Err(error) => Err(error.to_string()),
        })?;
    }
    Ok(())
}

fn write_answer(answer: Result<String, String>) -> io::Result<()> {
    let out = &mut BufWriter::new(io::stdout().lock());
    let header = match &answer {
        Ok(text) => Ok(text.len()),
        Err(reason) => Err(&reason[..reason.floor_char_boundary(MAX_ERROR_BYTES)]),
    };
    write_line(out, &header)?;
    out.write_all(answer.unwrap_or_default().as_bytes())?;
    out.flush()
}

fn write_line(out: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, message)?;
    out.write_all(b"\n")
}

/// Runs `work`, and calls `on_timeout` on another thread if that takes longer than `limit`. An
/// error says that there is no thread for that.
fn with_watchdog<T>(
    limit: Duration,
    on_timeout: impl FnOnce() + Send,
    work: impl FnOnce() -> T,
) -> io::Result<T> {
    thread::scope(|scope| {
        // Dropping the sender, when `work` returns, wakes the watchdog.
        let (_working, done) = mpsc::channel::<()>();
        thread::Builder::new().spawn_scoped(scope, move || {
            if done.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                on_timeout();
            }
        })?;
        Ok(work())
    })
}
