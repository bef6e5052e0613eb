//! The thread that hashes pieces and builds packs, so that the coder goes on sending meanwhile.

use crossbeam_channel::Sender;
use potluck_protocol::exchange::ChunkSource;
use potluck_protocol::key::Journal;
use potluck_protocol::node::Input;
use potluck_protocol::pack::PackJob;
use tokio::sync::mpsc::UnboundedSender;

use crate::key::LedgerWriter;

/// Each takes about 20 MB while it compresses a full pack.
const MAX_THREADS: usize = 4;

/// A handle on the thread. The protocol bounds its queue: to six jobs for each live round. Those of
/// a round that has ended take no time.
pub struct Packer(Sender<(Box<PackJob>, Option<LedgerWriter>)>);

impl Packer {
    pub fn start(
        mut source: impl ChunkSource + Send + 'static,
        results: UnboundedSender<Input>,
    ) -> Self {
        let (jobs, inbox) = crossbeam_channel::unbounded::<(Box<PackJob>, Option<LedgerWriter>)>();
        // One more than the cores, so that an odd pack does not run alone.
        let threads = (crate::threads::cores() + 1).min(MAX_THREADS);
        crate::threads::spawn("packer", move || {
            for (job, ledger) in inbox {
                let (result, results) =
                    (Box::new(job.run_on_threads(&mut source, threads)), results.clone());
                let entry =
                    (!result.revealed().is_empty()).then(|| Journal::revealed(result.revealed()));
                let answer = move || drop(results.send(Input::Packed(result)));
                match ledger.zip(entry) {
                    Some((ledger, entry)) => ledger.append(entry, answer),
                    None => answer(),
                }
            }
        });
        Self(jobs)
    }

    /// The result reaches the node only once `ledger` has on disk what it reveals.
    pub fn run(&self, job: Box<PackJob>, ledger: Option<LedgerWriter>) {
        self.0.send((job, ledger)).ok();
    }
}
