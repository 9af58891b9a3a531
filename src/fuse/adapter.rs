//! What the handlers of all requests share, and how a request is served.

use super::devices::OpenDevices;
use super::invalidator::Invalidator;
use super::open_files::OpenFiles;
use super::remount::Remounter;
use super::replies::Answer;
use super::spin::Spinner;
use super::unmount_gate::{Sequel, UnmountGate};
use crate::base::Result;
use crate::handles::HandleId;
use crate::host::Caller;
use crate::service::Service;
use crate::volume::Volume;
use fuser::Request;
use std::sync::{Arc, OnceLock};

/// The kernel's own stand-in for an id that it cannot name.
const OVERFLOW_ID: u32 = 65534;

pub struct Adapter {
    pub service: Arc<Service>,
    pub gate: Option<UnmountGate>,
    pub invalidator: Invalidator,
    /// Set once the mount is made.
    pub spinner: Arc<OnceLock<Spinner>>,
    pub files: Arc<OpenFiles>,
    pub remounter: Arc<Remounter>,
    pub devices: Arc<OpenDevices>,
    /// Each request that [`Self::submit`] has yet to answer holds a clone.
    pub unanswered: Arc<()>,
}

pub fn caller(request: &Request) -> Caller {
    let [uid, gid] = [request.uid(), request.gid()].map(|id| id.unwrap_or(OVERFLOW_ID));
    Caller { uid, gid, tid: request.pid() }
}

impl Adapter {
    /// Every request ends here.
    pub fn served(&self) {
        self.served_for(None, Sequel::Any);
    }

    /// For a request on an open file. A caller that `waits` for the reply holds the mount, which the page
    /// cache does not. But a request that is unanswered may keep the RELEASE back.
    ///
    /// Ask before replying: afterwards the mount may have gone, and that request have been answered.
    pub(super) fn sequel(&self, waits: bool) -> Sequel {
        let is_held = waits && Arc::strong_count(&self.unanswered) == 1;
        if is_held { Sequel::NoUnmount } else { Sequel::Any }
    }

    /// A read or a write names its handle.
    pub(super) fn served_for(&self, handle: Option<HandleId>, sequel: Sequel) {
        let has_request = self.spinner.get().is_some_and(|spinner| spinner.linger(handle));
        match self.gate.as_ref().filter(|_| sequel == Sequel::Any) {
            Some(gate) if has_request => gate.let_request_pass(&self.service),
            Some(gate) => gate.wait_for_request(&self.service),
            None => {}
        }
    }

    /// For an operation that fills its reply in, and never blocks.
    pub(super) fn serve_listing<R: Answer<()>>(
        &self,
        reply: R,
        mut fill: impl FnMut(&mut Volume, &mut R) -> Result<()> + Send + 'static,
    ) {
        let mut reply = Some(reply);
        let list = move |volume: &mut Volume| {
            Ok(reply.take().map(|mut reply| (fill(volume, &mut reply), reply)))
        };
        self.service.submit(list, |listed| {
            listed.into_iter().flatten().for_each(|(result, reply)| reply.answer(result))
        });
        self.served();
    }

    pub(super) fn serve<T: Send + 'static>(
        &self,
        reply: impl Answer<T>,
        operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
    ) {
        self.submit(reply, operation);
        self.served();
    }

    pub(super) fn submit<T: Send + 'static>(
        &self,
        reply: impl Answer<T>,
        operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
    ) {
        let unanswered = self.unanswered.clone();
        self.service.submit(operation, move |result| {
            reply.answer(result);
            drop(unanswered);
        });
    }
}
