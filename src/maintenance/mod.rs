//! Work on the volume itself, done in small steps beside the clients' I/O.

pub mod ageing;
pub mod compact;
mod damage;
pub mod grow;
pub mod heads;
pub mod relayout;
pub mod repair;
pub mod scrub;
mod seal;
pub mod stage;
mod survey;
mod titles;
