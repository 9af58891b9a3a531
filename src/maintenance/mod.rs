//! Work on the volume itself, done in small steps beside the clients' I/O.

pub mod compact;
mod damage;
pub mod grow;
pub mod relayout;
pub mod repair;
pub mod scrub;
mod seal;
mod survey;
