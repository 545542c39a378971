//! What Drover calls the things that it keeps in other systems. Agents make these names, and coordinators show and
//! check them.

pub mod bucket;
pub mod volume;
