//! Work on the volume itself, done in small steps beside the clients' I/O.

pub mod compact;
pub mod grow;
