//! The CSCFs and the HSS, as whole nodes on one simulated network.

mod crowd;
mod names;
mod own_diameter;
mod own_requests;
mod rig;
