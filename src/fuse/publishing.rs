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
        published: impl Fn(&Volume) -> Vec<Ino> + Clone + Send + 'static,
        mut operation: impl FnMut(&mut Volume, &mut Publication) -> Result<T> + Send + 'static,
    ) {
        let (service, files, kernel) =
            (self.service.clone(), self.files.clone(), self.invalidator.clone());
        let (candidates, mut publication) = (published.clone(), Publication::default());
        // A mapping that can be written keeps a handle open for writing.
        let find_mapped = move |volume: &mut Volume| {
            let (mut inos, cache) = (candidates(volume), &volume.engine().cache);
            inos.retain(|&ino| cache.file(ino).is_some_and(|file| file.is_open_for_writing()));
            if inos.is_empty() {
                Ok(inos)
            } else {
                volume.catalog().check_writable().map(|()| inos)
            }
        };
        let publish = move |volume: &mut Volume| {
            files.lost_pages.check_whole(&published(volume))?;
            operation(volume, &mut publication)
        };
        self.service.submit(find_mapped, move |mapped| match mapped {
            Err(error) => reply.answer(Err(error)),
            Ok(mapped) if mapped.is_empty() => {
                service.submit(publish, |result| reply.answer(result))
            }
            // Dropping pages needs no inode lock, of which the caller holds several; an fsync would.
            // If no thread can be made, the dropped reply says EIO.
            Ok(mapped) => {
                let _ = std::thread::Builder::new().name("cmfs-pages".into()).spawn(move || {
                    mapped.into_iter().for_each(|ino| kernel.drop_pages(ino));
                    service.submit(publish, |result| reply.answer(result));
                });
            }
        });
        self.served();
    }
}
