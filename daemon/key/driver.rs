//! Runs a key machine on a thread of its own, over a running engine's carriers.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use potluck_protocol::HostId;
use potluck_protocol::exchange::Outgoing;
use potluck_protocol::key::{self, Error, Input, Machine, TICK};
use potluck_protocol::node::{Action, Event};
use potluck_protocol::throttle::Throttle;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

use crate::engine::{Engine, Post, Tap};
use crate::progress::{self, Display, Progress};

/// How long the first coded packet waits for the group to reach its receivers.
const REACH_PATIENCE: Duration = Duration::from_millis(1500);
/// Messages taken in before the machine is stepped.
const BATCH: usize = 256;

/// When to give up.
#[derive(Clone, Copy)]
pub struct Patience {
    pub start: Instant,
    pub timeout: Option<Duration>,
}

impl Patience {
    /// Without a timeout, this long with no sign of progress.
    const DEFAULT: Duration = Duration::from_secs(300);

    pub fn has_run_out(&self, last_change: Instant) -> bool {
        let deadline = self.timeout.map_or(last_change + Self::DEFAULT, |t| self.start + t);
        Instant::now() >= deadline
    }
}

enum News {
    /// A message holds its room in the carriers' inbox until it is handled.
    Input(Input, Option<OwnedSemaphorePermit>),
    Reach(Vec<HostId>),
}

struct Relay(Sender<News>);

impl Relay {
    fn tell(&self, input: Input) {
        self.0.send(News::Input(input, None)).ok();
    }
}

impl Tap for Relay {
    fn action(&mut self, action: &Action) {
        if let Action::Roster(cards) = action {
            self.tell(Input::Roster(cards.clone()));
        }
    }

    fn event(&mut self, event: &Event) {
        match event {
            Event::StreamFailed { host, .. } => self.tell(Input::StreamFailed(*host)),
            Event::Reach(hosts) => drop(self.0.send(News::Reach(hosts.clone()))),
            _ => {}
        }
    }
}

/// Keeps the engine running until the machine ends, and gives the machine back.
pub async fn drive<M: Machine<Output: Send> + Send + 'static>(
    engine: &mut Engine,
    machine: M,
    max_rate: Option<u64>,
    patience: Patience,
    interrupted: impl Future<Output = ()>,
) -> (M, Result<M::Output, Error>) {
    let (news, inbox) = crossbeam_channel::unbounded();
    let (post, relay, messages) = (engine.post(), Relay(news.clone()), news.clone());
    post.listen(move |bytes, room| {
        drop(messages.send(News::Input(Input::Message(bytes), Some(room))))
    });
    engine.add_tap(Relay(news));
    if machine.is_committed() {
        post.pin_members();
    }
    let (progress, seen) = watch::channel(machine.progress());
    let (done, mut ended) = oneshot::channel();
    let worker = Worker {
        machine,
        post,
        progress,
        throttle: Throttle::new(max_rate, Instant::now()),
        reach: Vec::new(),
        held: None,
        first_piece_at: None,
    };
    crate::threads::spawn("key", move || drop(done.send(worker.run(&inbox))));

    let mut interrupted = std::pin::pin!(futures::FutureExt::fuse(interrupted));
    let (mut display, mut refresh) = (Display::default(), tokio::time::interval(progress::REFRESH));
    let mut last_change = (key::Progress::default(), Instant::now());
    loop {
        tokio::select! {
            Ok(ended) = &mut ended => return ended,
            outcome = engine.run() => {
                relay.tell(Input::Abort(format!("the cluster turned this host away: {outcome:?}")));
            }
            () = &mut interrupted => relay.tell(Input::Abort("interrupted".into())),
            _ = refresh.tick() => {}
        }
        let current = seen.borrow().clone();
        if current != last_change.0 {
            last_change = (current.clone(), Instant::now());
        }
        let key::Progress { activity, done_bytes, total_bytes } = current;
        if patience.has_run_out(last_change.1) {
            relay.tell(Input::Abort(format!(
                "timed out after {} s at this step: {activity}. Start all hosts with the same \
                 command and secret, or give a longer --timeout",
                patience.start.elapsed().as_secs()
            )));
        }
        display.show(Progress { activity, done_bytes, total_bytes });
    }
}

struct Worker<M> {
    machine: M,
    post: Post,
    progress: watch::Sender<key::Progress>,
    throttle: Throttle,
    reach: Vec<HostId>,
    /// A coded packet that waits for the group.
    held: Option<Outgoing>,
    first_piece_at: Option<Instant>,
}

impl<M: Machine> Worker<M> {
    fn run(mut self, inbox: &Receiver<News>) -> (M, Result<M::Output, Error>) {
        loop {
            let has_more = self.machine.step(Instant::now());
            if self.machine.is_committed() {
                self.post.pin_members();
            }
            let blocked_until = self.send_pieces();
            while let Some((host, note)) = self.machine.poll_note(Instant::now()) {
                self.post.send(host, note);
            }
            if let Some(outcome) = self.machine.poll_outcome(Instant::now()) {
                return (self.machine, outcome);
            }
            self.progress.send_replace(self.machine.progress());

            let now = Instant::now();
            let wake = blocked_until.map_or(now + TICK, |at| at.min(now + TICK));
            let first = inbox.recv_deadline(if has_more { now } else { wake });
            for news in first.into_iter().chain(inbox.try_iter().take(BATCH)) {
                match news {
                    News::Input(input, _room) => self.machine.handle(Instant::now(), input),
                    News::Reach(hosts) => self.reach = hosts,
                }
            }
        }
    }

    /// The machine's window bounds what waits in the carriers. Returns when the throttle opens, if
    /// that is what stopped it.
    fn send_pieces(&mut self) -> Option<Instant> {
        loop {
            let now = Instant::now();
            if let Some(until) = self.throttle.blocked_until(now) {
                return Some(until);
            }
            let piece = self.held.take().or_else(|| self.machine.poll_piece(now))?;
            let (near, far): (Vec<HostId>, Vec<HostId>) =
                piece.to.iter().partition(|host| self.reach.contains(host));
            let may_wait = now < *self.first_piece_at.get_or_insert(now) + REACH_PATIENCE;
            if !far.is_empty() && may_wait && self.post.has_group() {
                self.held = Some(piece);
                return None;
            }
            self.throttle.spend(now, piece.row.len() * (far.len() + near.len().min(1)));
            far.into_iter().for_each(|host| self.post.send(host, piece.row.clone()));
            if !near.is_empty() {
                self.post.send_by_group(near, piece.row);
            }
        }
    }
}
