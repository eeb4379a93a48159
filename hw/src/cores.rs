//! Pinning threads to cores.

use crate::port::OpenError;

/// The cores that the calling thread may run on.
pub fn available() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// Pins the calling thread.
pub fn pin(core: usize) -> Result<(), OpenError> {
    // An id past the kernel's CPU set would index out of it.
    let in_range = core < libc::CPU_SETSIZE as usize;
    if in_range && core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
        return Ok(());
    }
    Err(OpenError::new(
        format!("cannot pin a worker to core {core}"),
        format!("choose `cores` among {:?}, or widen the process's cpuset", available()),
    ))
}

/// The calling thread, and all that it starts, no longer interrupts another by waking.
pub fn wait_for_turns() {
    // SAFETY: the pointer is to plain bits that outlive the call. A failure changes nothing.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed()) };
}

/// Keeps the calling thread off the workers' cores. If there is no other, or they are not pinned,
/// it gets a tenth of a core that a worker wants too, and never interrupts one by waking.
pub fn give_way_to(workers: Option<&[usize]>) {
    let mut spare = available();
    spare.retain(|core| workers.is_some_and(|workers| !workers.contains(core)));
    // SAFETY: a CPU set is plain bits, each core came out of such a set, and the pointer is to
    // a value that outlives the call. A failure leaves the thread as it was.
    unsafe {
        if spare.is_empty() {
            wait_for_turns();
            libc::setpriority(libc::PRIO_PROCESS, libc::gettid() as _, 10);
        } else {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            spare.iter().for_each(|&core| libc::CPU_SET(core, &mut set));
            libc::sched_setaffinity(0, size_of_val(&set), &set);
        }
    }
}
