//! Where in the tree a file lies.

use super::Volume;
use crate::format::record::Ino;

impl Volume {
    /// From the volume's root, spelled as in a status report.
    pub fn path_of(&self, ino: Ino) -> String {
        self.catalog().meta().path(ino)
    }

    /// Whether a reservation for reading is set on the file or above it, whomever it serves.
    pub fn is_reserved_for_reading(&self, ino: Ino) -> bool {
        let ancestry: Vec<Ino> = self.catalog().meta().ancestry(ino).collect();
        let mut reservations = self.reservations.all.values();
        reservations.any(|reservation| !reservation.writes && ancestry.contains(&reservation.ino))
    }
}
