//! Left alone, glibc keeps what each thread has ever freed, so one burst of work would set the daemon's size for good.
#![cfg_attr(target_env = "gnu", allow(unsafe_code))]

/// Call before starting any thread.
pub fn configure() {
    #[cfg(target_env = "gnu")]
    {
        use nix::libc::{M_ARENA_MAX, M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, mallopt};
        // A chunk's buffer is used again at once. A whole message's goes straight back to the system.
        const KEPT_BYTES: i32 = ubidata_delta::MAX_CHUNK_BYTES as i32 + 4096;
        for (setting, value) in [(M_ARENA_MAX, 1), (M_MMAP_THRESHOLD, KEPT_BYTES), (M_TRIM_THRESHOLD, 4 * KEPT_BYTES)] {
            // SAFETY: it takes no pointers, and no other thread is running.
            unsafe { mallopt(setting, value) };
        }
    }
}

pub fn give_back_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointers, and locks the heap itself.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
