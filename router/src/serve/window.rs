//! The paper's sliding window: how many requests one client may have outstanding, over all nodes together.

const INITIAL: usize = 64;
pub const SMALLEST: usize = 4;
/// What a window that was filled without trouble grows by.
const STEP: usize = 8;

pub struct Window {
    size: usize,
    limit: usize,
}

impl Window {
    pub fn new(limit: usize) -> Self {
        Self { size: INITIAL.min(limit), limit }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Learns from a batch of `sent` requests. It was `congested` if one went unanswered or its values did not fit.
    pub fn adjust(&mut self, sent: usize, congested: bool) {
        if congested {
            self.size = (self.size / 2).max(SMALLEST);
        } else if sent >= self.size {
            self.size += STEP;
        }
        self.size = self.size.min(self.limit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_grows_slowly_while_it_is_filled_and_halves_on_a_time_out() {
        let mut window = Window::new(80);
        window.adjust(10, false);
        assert_eq!(window.size(), 64);
        let sizes = [false, false, false, true, true, true, true, true].map(|congested| {
            window.adjust(window.size(), congested);
            window.size()
        });
        assert_eq!(sizes, [72, 80, 80, 40, 20, 10, 5, 4]);
    }
}
