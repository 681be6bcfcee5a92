//! The two threads that keep a mount in step: one runs the engine, and one holds a request open to hear of news.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use ubidata_protocol::limits::MAX_HOLD;
use ubidata_protocol::messages::Watch;

use super::{Engine, Link, LinkError, Step, SyncError, ask};
use crate::bell::Bell;
use crate::replica::{Replica, Urgency};

/// A save is several calls. Sending waits for a pause this long, so that they go as one.
const SETTLE: Duration = Duration::from_millis(100);
const LONGEST_SETTLE: Duration = Duration::from_secs(1);
/// A program that makes more changes than this without a pause is unpacking or copying, and sending would slow it down.
const BULK_OPERATIONS: u64 = 100;
const LONGEST_BULK_SETTLE: Duration = Duration::from_secs(15);
/// How often files that are still being written are looked at again.
const RECHECK: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// While nothing can be sent, the log is still shortened now and then.
const OPTIMISE_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Worker {
    bell: Bell,
    changed: Bell,
    board: Mutex<Board>,
    posted: Condvar,
}

#[derive(Default)]
struct Board {
    /// Each request for a round takes the next number.
    asked: u64,
    /// The last request that a user made, for which open files go too.
    urgent: u64,
    /// The last request whose round has ended, and how.
    answered: u64,
    failure: Option<Failure>,
    /// Counts steps that got through.
    steps: u64,
    stuck: Vec<Stuck>,
}

#[derive(Debug, Clone)]
pub struct Failure {
    pub message: String,
    /// Trying again can help.
    pub passing: bool,
}

#[derive(Debug, Clone)]
pub struct Stuck {
    pub path: Vec<u8>,
    pub reason: String,
}

impl Worker {
    /// Something changed in the mount. Cheap enough for every call.
    pub fn note_change(&self) {
        self.changed.ring();
    }

    /// Asks for a round that contacts the server, without waiting for it.
    pub fn wake(&self, urgency: Urgency) -> u64 {
        let mut board = self.board.lock();
        board.asked += 1;
        if urgency == Urgency::Now {
            board.urgent = board.asked;
        }
        self.bell.ring();
        self.changed.ring();
        board.asked
    }

    /// Waits for a round that started after this call. `None` if the deadline came first.
    pub fn round(&self, urgency: Urgency, deadline: Instant) -> Option<Result<(), Failure>> {
        let ticket = self.wake(urgency);
        let mut board = self.board.lock();
        let late = self.posted.wait_while_until(&mut board, |board| board.answered < ticket, deadline).timed_out();
        (!late).then(|| board.failure.clone().map_or(Ok(()), Err))
    }

    /// Waits until a step has got through, or a round has failed. Returns whether one did get through.
    pub fn await_progress(&self, deadline: Instant) -> bool {
        let ticket = self.wake(Urgency::Background);
        let mut board = self.board.lock();
        let steps = board.steps;
        self.posted.wait_while_until(&mut board, |board| board.steps == steps && board.answered < ticket, deadline);
        board.steps > steps
    }

    pub fn failure(&self) -> Option<Failure> {
        self.board.lock().failure.clone()
    }

    pub fn stuck(&self) -> Vec<Stuck> {
        self.board.lock().stuck.clone()
    }

    /// Never returns. `after_step` runs whenever the replica may have changed, and is told whether the step got through.
    pub fn run(&self, mut engine: Engine, after_step: &dyn Fn(bool)) {
        let (mut retry, mut optimised) = (FIRST_RETRY, Instant::now());
        loop {
            let outcome = self.run_round(&mut engine, &mut optimised, after_step);
            let pause = match &outcome {
                Ok(waiting) => {
                    retry = FIRST_RETRY;
                    waiting.then_some(RECHECK)
                }
                Err(SyncError::Link(LinkError::OfflineByChoice)) => None,
                Err(_) => {
                    retry = (retry * 2).min(LONGEST_RETRY);
                    Some(retry.mul_f64(rand::random_range(0.5..1.0)))
                }
            };
            if self.changed.wait(pause) {
                self.settle(&engine.replica, after_step);
            }
        }
    }

    fn settle(&self, replica: &Mutex<Replica>, after_step: &dyn Fn(bool)) {
        let (start, first) = (Instant::now(), replica.lock().last_position());
        while !self.bell.wait(Some(SETTLE)) && self.changed.take() {
            let is_bulk = replica.lock().last_position().0.saturating_sub(first.0) > BULK_OPERATIONS;
            if start.elapsed() > if is_bulk { LONGEST_BULK_SETTLE } else { LONGEST_SETTLE } {
                return;
            } else if is_bulk {
                after_step(false);
            }
        }
    }

    /// Returns whether some operations were left for later.
    fn run_round(
        &self,
        engine: &mut Engine,
        optimised: &mut Instant,
        after_step: &dyn Fn(bool),
    ) -> Result<bool, SyncError> {
        let (ticket, urgency) = {
            let board = self.board.lock();
            if board.asked > board.answered {
                engine.expect_news();
            }
            (board.asked, if board.urgent > board.answered { Urgency::Now } else { Urgency::Background })
        };
        if urgency == Urgency::Now {
            engine.retry_stuck();
        }
        let outcome = self.run_steps(engine, urgency, after_step);
        // Only this thread may rewrite the log, since it may be holding a plan made from it.
        if outcome.is_err() && (urgency == Urgency::Now || optimised.elapsed() > OPTIMISE_EVERY) {
            *optimised = Instant::now();
            engine.replica.lock().optimise().unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        let stuck = engine.stuck().iter().filter_map(|(version, reason)| {
            Some(Stuck { path: engine.replica.lock().path_of_unsent(*version).ok()??, reason: reason.clone() })
        });
        let stuck = stuck.collect();

        let failure = outcome.as_ref().err().map(|error| Failure {
            message: error.to_string(),
            passing: matches!(error, SyncError::Link(error) if error.is_passing()),
        });
        let by_choice = matches!(outcome, Err(SyncError::Link(LinkError::OfflineByChoice)));
        let mut board = self.board.lock();
        if let Some(new) = failure
            .as_ref()
            .filter(|new| !by_choice && board.failure.as_ref().is_none_or(|old| old.message != new.message))
        {
            tracing::warn!("not syncing: {}", new.message);
        }
        (board.answered, board.failure, board.stuck) = (ticket, failure, stuck);
        self.posted.notify_all();
        outcome
    }

    /// A round covers what was pending at its start, so it ends even while a program goes on writing.
    fn run_steps(&self, engine: &mut Engine, urgency: Urgency, after_step: &dyn Fn(bool)) -> Result<bool, SyncError> {
        let replica = engine.replica.clone();
        let (mut last, mut left) = replica.lock().backlog(None)?;
        loop {
            let step = engine.step(urgency);
            after_step(step.is_ok());
            if step.is_ok() {
                self.board.lock().steps += 1;
                self.posted.notify_all();
            }
            let before = left;
            match step? {
                Step::Idle { waiting } => return Ok(waiting),
                // A recovery numbers the log afresh.
                Step::Behind => (last, left) = replica.lock().backlog(None)?,
                Step::Sent => {
                    (_, left) = replica.lock().backlog(Some(last))?;
                    // The oldest go first, so if none of them went, they all have to wait.
                    if left == 0 || left == before {
                        self.changed.ring();
                        return Ok(true);
                    }
                }
            }
        }
    }

    /// Never returns.
    pub fn watch(&self, replica: &Arc<Mutex<Replica>>, link: &dyn Link) {
        loop {
            let ticket = self.wake(Urgency::Background);
            let mut board = self.board.lock();
            self.posted.wait_while(&mut board, |board| board.answered < ticket || board.failure.is_some());
            drop(board);
            loop {
                let (start, standing) = (Instant::now(), replica.lock().standing().unwrap_or_default());
                let Some(cursor) = standing.cursor else { break };
                match ask(link, &Watch { seconds: MAX_HOLD.as_secs() as u32, profile: standing.profile, cursor }) {
                    Ok(reply) if reply.news => break,
                    Ok(_) if start.elapsed() > FIRST_RETRY => {}
                    _ => break std::thread::sleep(FIRST_RETRY),
                }
            }
        }
    }
}
