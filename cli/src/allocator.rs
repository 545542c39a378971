//! The allocator, and how long it keeps what is freed.

/// glibc keeps a heap for each thread, and with blocking pools and large buffers that is hundreds of idle megabytes.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// With the default of a second, a busy agent keeps twice what it uses. With much less than this, it spends a tenth of
/// its time on getting back the pages that it has just returned.
#[allow(unsafe_code, reason = "mimalloc has no safe way to set an option")]
pub fn return_memory_soon() {
    // SAFETY: it stores a number in a static table, and `main` calls it before there is a second thread.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 200) }
}
