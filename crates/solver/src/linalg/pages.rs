//! Huge pages for a matrix's arrays. Faulting in small ones takes a third of the time to load it.

/// Advises the system on memory that is about to be filled to its capacity. Only Linux is told.
pub fn with_huge_pages<T>(#[allow(unused_mut)] mut buffer: Vec<T>) -> Vec<T> {
    #[cfg(target_os = "linux")]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let (start, bytes) = (buffer.as_mut_ptr().cast::<u8>(), buffer.capacity() * size_of::<T>());
        let skipped = start.addr().wrapping_neg() % HUGE_PAGE;
        let length = bytes.saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
        if length > 0 {
            // SAFETY: the range lies within the buffer, and this advice changes none of its bytes.
            _ = unsafe { rustix::mm::madvise(start.add(skipped).cast(), length, rustix::mm::Advice::LinuxHugepage) };
        }
    }
    buffer
}
