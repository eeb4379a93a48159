//! The CSCFs and the HSS, as whole nodes on one simulated network.

mod calls;
mod chaos;
mod corpus;
mod crowd;
mod cx_chaos;
mod damage;
mod edge;
mod names;
mod own_diameter;
mod own_requests;
mod phone;
mod reattach;
mod reg_event;
mod registration;
mod reload;
mod restoration;
mod rig;
mod services;
mod town;
mod trace;
mod transfer;
