//! A template from a file is rendered by a child process.
//!
//! Fuel counts instructions, but one instruction can compare or sum a value that holds another
//! 2^60 times, or holds itself. A thread that does so can be neither stopped nor kept from
//! overflowing its stack, and a process can. The two sides exchange lines of JSON.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{self, Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{env, thread};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::template::{Compiled, Sources, Variables};

/// The first argument of a process that renders.
pub(crate) const RENDERER_ARGUMENT: &str = "__render-template";
/// More than the large requests that are parsed at once, so a small one never waits for them.
const WORKERS: usize = 4;
const DEADLINE: Duration = Duration::from_secs(5);
#[cfg(unix)]
const MEMORY: u64 = 1 << 30;

pub(super) struct Sandbox {
    sources: Sources,
    /// Started as they are needed.
    workers: [Mutex<Option<Worker>>; WORKERS],
}

impl Sandbox {
    /// With the names of the variables that the template reads.
    pub(super) fn new(sources: Sources) -> Result<(Self, Vec<String>), String> {
        let mut worker =
            Worker::spawn().map_err(|error| format!("cannot start its renderer: {error}"))?;
        let names = worker.ask(&sources)?;
        let mut workers: [_; WORKERS] = Default::default();
        workers[0] = Mutex::new(Some(worker));
        Ok((Self { sources, workers }, names))
    }

    pub(super) fn render(&self, variables: &Variables) -> io::Result<Result<String, String>> {
        let [.., last] = &self.workers;
        let mut place = (self.workers.iter().find_map(|worker| worker.try_lock().ok()))
            .unwrap_or_else(|| last.lock().unwrap_or_else(PoisonError::into_inner));
        place.take_if(|worker| !matches!(worker.0.try_wait(), Ok(None)));
        let worker = match &mut *place {
            Some(worker) => worker,
            None => {
                let mut worker = Worker::spawn()?;
                worker.ask::<Vec<String>>(&self.sources).map_err(io::Error::other)?;
                place.insert(worker)
            }
        };
        Ok(worker.ask(variables))
    }
}

struct Worker(Child);

impl Worker {
    fn spawn() -> io::Result<Self> {
        // The link outlives an upgrade that replaces the file.
        let linux = cfg!(target_os = "linux");
        let mut command =
            Command::new(if linux { "/proc/self/exe".into() } else { env::current_exe()? });
        // Ctrl-C is for the server, which renders until it has drained.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        command
            .arg(RENDERER_ARGUMENT)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        command.spawn().map(Self)
    }

    fn ask<T: DeserializeOwned>(&mut self, question: &impl Serialize) -> Result<T, String> {
        self.exchange(question).unwrap_or_else(|| {
            self.stop();
            Err("it takes more time, memory or stack than a template may".into())
        })
    }

    fn exchange<T: DeserializeOwned>(&mut self, question: &impl Serialize) -> Option<T> {
        send(self.0.stdin.as_mut()?, question).ok()?;
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut()?).read_line(&mut line).ok()?;
        serde_json::from_str(&line).ok()
    }

    fn stop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The child's side: the sources come first, and then variables until the parent has gone.
pub(crate) fn run_renderer_process() -> io::Result<()> {
    // A limit that is lower already stays.
    #[cfg(unix)]
    for (resource, most) in [(rlimit::Resource::DATA, MEMORY), (rlimit::Resource::CORE, 0)] {
        _ = resource.set(most, most);
    }
    let (mut lines, out) = (io::stdin().lines(), &mut io::stdout());
    let sources = serde_json::from_str(&lines.next().transpose()?.unwrap_or_default())?;
    let template = in_time(|| Compiled::new(&sources));
    send(out, &template.as_ref().map(|(_, names)| names))?;
    let (template, _) = template.map_err(io::Error::other)?;
    lines.try_for_each(|line| {
        let variables = serde_json::from_str(&line?).map_err(|error| error.to_string());
        send(out, &variables.and_then(|variables| in_time(|| template.render(&variables))))
    })
}

/// Ends the process if `work` outlasts the deadline.
fn in_time<T>(work: impl FnOnce() -> T) -> T {
    let (_working, done) = mpsc::channel::<()>();
    thread::spawn(move || {
        if done.recv_timeout(DEADLINE) == Err(RecvTimeoutError::Timeout) {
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
