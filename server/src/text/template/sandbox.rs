//! Renders an untrusted chat template in child processes, which are this same binary.
//!
//! minijinja's fuel limits the number of instructions, but a single instruction can compare or sum
//! a value that contains another 2^60 times, or contains itself. A thread that does so cannot be
//! stopped, and its stack overflow would end the server. A process can be stopped, and fails alone.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::compiled::TemplateSources;
use super::process::{Answer, RendererDeath, RendererProcess};
use super::{RenderError, TemplateVariables};
use crate::budget::Reservation;

const EXCEEDS_LIMITS: &str = "it takes more time, memory or stack than a template may";

pub(super) struct Sandbox {
    sources: TemplateSources,
    /// The renderers that are not in use. A chat that finds none starts one, so it is the
    /// [turns](super::RenderTurn) that limit their number.
    idle: Mutex<Vec<RendererProcess>>,
}

impl Sandbox {
    /// Starts the first renderer. Also returns the names of the variables that the template reads.
    pub(super) fn new(sources: TemplateSources) -> Result<(Self, Vec<String>), String> {
        let sandbox = Self { sources, idle: Mutex::default() };
        match sandbox.start_renderer() {
            Ok((renderer, Answer::Text(names))) => {
                sandbox.idle().push(renderer);
                Ok((sandbox, names.lines().map(Into::into).collect()))
            }
            Ok((_, Answer::Refused(reason))) => Err(reason),
            Ok((_, Answer::NoRoom(error))) => Err(error.to_string()),
            Err(RendererDeath::TimedOut | RendererDeath::Crashed) => Err(EXCEEDS_LIMITS.into()),
            Err(death) => Err(format!("its renderer has failed: {death}")),
        }
    }

    pub(super) fn render(
        &self,
        variables: &TemplateVariables,
        reservation: &Reservation,
    ) -> Result<String, RenderError> {
        let mut answer = self.ask_a_renderer(variables, reservation);
        if answer.as_ref().is_err_and(|death| !matches!(death, RendererDeath::TimedOut)) {
            // A signal from outside can look like a crash, but only the template's own crash
            // repeats. Whatever has stopped this renderer may have stopped the idle ones too.
            self.idle().clear();
            answer = self.ask_a_renderer(variables, reservation);
        }
        match answer {
            Ok(Answer::Text(text)) => Ok(text),
            Ok(Answer::Refused(reason)) => Err(RenderError::Refused(reason)),
            Ok(Answer::NoRoom(error)) => Err(RenderError::NoRoom(error)),
            Err(RendererDeath::TimedOut | RendererDeath::Crashed) => {
                Err(RenderError::Refused(EXCEEDS_LIMITS.into()))
            }
            Err(death) => Err(RenderError::RendererFailed(death.to_string())),
        }
    }

    fn ask_a_renderer(
        &self,
        variables: &TemplateVariables,
        reservation: &Reservation,
    ) -> Result<Answer, RendererDeath> {
        let mut idle = self.idle();
        idle.retain_mut(RendererProcess::is_running);
        let renderer = idle.pop();
        drop(idle);
        let mut renderer = match renderer {
            Some(renderer) => renderer,
            // The sources have compiled before, so neither they nor the chat can be at fault here.
            None => match self.start_renderer() {
                Ok((renderer, Answer::Text(_))) => renderer,
                Err(death @ RendererDeath::CannotStart(_)) => return Err(death),
                _ => return Err(RendererDeath::Killed),
            },
        };
        let answer = renderer.ask(variables, reservation)?;
        self.idle().push(renderer);
        Ok(answer)
    }

    /// A new renderer, and its answer to the template's sources.
    fn start_renderer(&self) -> Result<(RendererProcess, Answer), RendererDeath> {
        let mut renderer = RendererProcess::spawn()?;
        // The answer is a few names, and belongs to no request.
        let answer = renderer.ask(&self.sources, &Reservation::unlimited())?;
        Ok((renderer, answer))
    }

    fn idle(&self) -> MutexGuard<'_, Vec<RendererProcess>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
