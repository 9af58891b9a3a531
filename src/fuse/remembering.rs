//! Keeps the machine's memory of a mounted volume up to date.

use crate::pool_map::{MemberId, memory::remember};
use crate::service::Service;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(250);

pub struct Remembering {
    service: Arc<Service>,
    /// The mount of the label that was stored last, and the members that it had left behind.
    stored: Mutex<Option<(u64, Vec<MemberId>)>>,
}

impl Remembering {
    pub fn start(service: Arc<Service>) -> std::io::Result<Arc<Self>> {
        let remembering = Arc::new(Self { service, stored: Mutex::new(None) });
        remembering.update();
        let own = Arc::downgrade(&remembering);
        std::thread::Builder::new().name("cmfs-state".into()).spawn(move || {
            while own.upgrade().inspect(|remembering| remembering.update()).is_some() {
                std::thread::sleep(POLL);
            }
        })?;
        Ok(remembering)
    }

    pub fn update(&self) {
        let mut stored = self.stored.lock();
        let found = self.service.inspect(|volume| {
            let label = volume.engine().pool.last_label().cloned();
            label.map(|label| (volume.catalog().superblock().uuid, label))
        });
        let Some((volume, (stamp, left_behind))) = found else { return };
        let state = Some((stamp.mount, left_behind));
        if std::mem::replace(&mut *stored, state.clone()) != state
            && let Err(cause) = remember(volume, stamp)
        {
            tracing::warn!(
                "cannot store the volume's state on this machine ({cause}), so a disk that is out of date could later be mounted alone"
            );
        }
    }
}
