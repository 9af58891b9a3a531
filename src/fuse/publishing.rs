//! Serves the renames and links that publish a file, which must then be whole. The volume sees to
//! the data that it has accepted, and this to what was written through a mapping.

use super::adapter::Adapter;
use super::replies::Answer;
use crate::base::Result;
use crate::format::Ino;
use crate::volume::{Volume, names::Publication};

impl Adapter {
    /// `published` names the files. The kernel's locks keep that answer true until the reply.
    pub(super) fn serve_publishing<T: Send + 'static>(
        &self,
        reply: impl Answer<T>,
        published: impl Fn(&Volume) -> Vec<Ino> + Send + 'static,
        mut operation: impl FnMut(&mut Volume, &mut Publication) -> Result<T> + Send + 'static,
    ) {
        let (files, mut publication) = (self.files.clone(), Publication::default());
        self.serve(reply, move |volume| {
            files.lost_pages.check_whole(&published(volume))?;
            operation(volume, &mut publication)
        });
    }
}
