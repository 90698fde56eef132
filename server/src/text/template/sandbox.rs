//! Renders an untrusted chat template in a child process, which is this same binary.
//!
//! minijinja's fuel limits the number of instructions, but a single instruction can compare or sum
//! a value that contains another 2^60 times, or contains itself. A thread that does so cannot be
//! stopped, and its stack overflow would end the server. A process can be stopped, and fails alone.
//!
//! The server and the child exchange lines of JSON over the child's standard input and output.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{self, Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{env, thread};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::TemplateVariables;
use super::compiled::{CompiledTemplate, TemplateSources};

/// The first command-line argument that makes the binary act as a renderer.
pub(crate) const RENDERER_ARGUMENT: &str = "__render-template";
/// The most renderers for one template. This is more than the number of large requests that are
/// parsed at once, so that a small request never has to wait for large ones.
const NUM_PROCESSES: usize = 4;
const TIME_LIMIT: Duration = Duration::from_secs(5);
#[cfg(unix)]
const MEMORY_LIMIT: u64 = 1 << 30;

pub(super) struct Sandbox {
    sources: TemplateSources,
    /// Each process is started when it is first needed, and again after it has died.
    processes: [Mutex<Option<RendererProcess>>; NUM_PROCESSES],
}

impl Sandbox {
    /// Starts the first renderer. Also returns the names of the variables that the template reads.
    pub(super) fn new(sources: TemplateSources) -> Result<(Self, Vec<String>), String> {
        let mut child = RendererProcess::spawn()
            .map_err(|error| format!("cannot start its renderer: {error}"))?;
        let variable_names = child.ask(&sources)?;
        let mut processes: [_; NUM_PROCESSES] = Default::default();
        processes[0] = Mutex::new(Some(child));
        Ok((Self { sources, processes }, variable_names))
    }

    pub(super) fn render(
        &self,
        variables: &TemplateVariables,
    ) -> io::Result<Result<String, String>> {
        // Take an idle slot or, if all are busy, wait for the last one.
        let [.., last] = &self.processes;
        let idle = self.processes.iter().find_map(|slot| slot.try_lock().ok());
        let mut slot = idle.unwrap_or_else(|| last.lock().unwrap_or_else(PoisonError::into_inner));
        slot.take_if(|child| !child.is_running());
        let child = match &mut *slot {
            Some(child) => child,
            None => {
                let mut child = RendererProcess::spawn()?;
                child.ask::<Vec<String>>(&self.sources).map_err(io::Error::other)?;
                slot.insert(child)
            }
        };
        Ok(child.ask(variables))
    }
}

struct RendererProcess(Child);

impl RendererProcess {
    fn spawn() -> io::Result<Self> {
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
        command.spawn().map(Self)
    }

    fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }

    /// Sends a message and reads the child's result. A child that dies instead has hit a limit.
    fn ask<T: DeserializeOwned>(&mut self, message: &impl Serialize) -> Result<T, String> {
        self.exchange(message).unwrap_or_else(|| {
            self.stop();
            Err("it takes more time, memory or stack than a template may".into())
        })
    }

    fn exchange<T: DeserializeOwned>(&mut self, message: &impl Serialize) -> Option<T> {
        send(self.0.stdin.as_mut()?, message).ok()?;
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut()?).read_line(&mut line).ok()?;
        serde_json::from_str(&line).ok()
    }

    fn stop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Drop for RendererProcess {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The main function of a renderer. It reads a template's sources, and answers with the names of
/// its variables. Then it renders each line of variables that it reads, until the server has gone.
pub(crate) fn run_renderer_process() -> io::Result<()> {
    // Setting a limit fails if it is already lower, which is just as good.
    #[cfg(unix)]
    for (resource, most) in [(rlimit::Resource::DATA, MEMORY_LIMIT), (rlimit::Resource::CORE, 0)] {
        _ = resource.set(most, most);
    }
    let mut lines = io::stdin().lines();
    let out = &mut io::stdout();
    let sources = serde_json::from_str(&lines.next().transpose()?.unwrap_or_default())?;
    let template = with_time_limit(|| CompiledTemplate::new(&sources));
    send(out, &template.as_ref().map(|(_, variable_names)| variable_names))?;
    let (template, _) = template.map_err(io::Error::other)?;
    for line in lines {
        let variables = serde_json::from_str(&line?).map_err(|error| error.to_string());
        let rendered =
            variables.and_then(|variables| with_time_limit(|| template.render(&variables)));
        send(out, &rendered)?;
    }
    Ok(())
}

/// Runs `work`, and ends the process if that takes longer than [`TIME_LIMIT`].
fn with_time_limit<T>(work: impl FnOnce() -> T) -> T {
    // Dropping the sender, when this function returns, wakes the watchdog thread.
    let (_working, done) = mpsc::channel::<()>();
    thread::spawn(move || {
        if done.recv_timeout(TIME_LIMIT) == Err(RecvTimeoutError::Timeout) {
            process::exit(1);
        }
    });
    work()
}

fn send(out: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    out.write_all(&line)
}
