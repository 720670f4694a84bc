//! When a long read goes by [streams](crate::stream), and when by [rounds](crate::round).

/// How the fetching of some windows went.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    QuickRound,
    SlowRound,
    Streamed,
    /// Rounds had to take over.
    BrokenStream,
}

/// Streams save work for the processor, which matters only where rounds are quick.
#[derive(Default)]
pub(crate) struct Gear {
    quick_rounds: u64,
    broken_streams: u32,
}

impl Gear {
    /// Each failure makes the next try wait four times as long, as a node may be too old for streams.
    pub fn streams(&self) -> bool {
        self.quick_rounds >= 4_u64.saturating_pow(self.broken_streams)
    }

    pub fn note(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::QuickRound => self.quick_rounds += 1,
            Outcome::SlowRound => self.quick_rounds = 0,
            Outcome::Streamed => self.broken_streams = self.broken_streams.saturating_sub(1),
            Outcome::BrokenStream => {
                (self.quick_rounds, self.broken_streams) = (0, self.broken_streams + 1)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rounds_until_it_streams(gear: &mut Gear) -> usize {
        let mut rounds = 0;
        while !gear.streams() && rounds < 1000 {
            gear.note(Outcome::QuickRound);
            rounds += 1;
        }
        rounds
    }

    #[test]
    fn streams_follow_quick_rounds_and_are_tried_ever_less_if_they_break() {
        let mut gear = Gear::default();
        for expected in [1, 4, 16, 64] {
            assert_eq!(rounds_until_it_streams(&mut gear), expected);
            gear.note(Outcome::BrokenStream);
        }
        (0..4).for_each(|_| gear.note(Outcome::Streamed));
        assert_eq!(rounds_until_it_streams(&mut gear), 1);
        gear.note(Outcome::SlowRound);
        assert!(!gear.streams());
    }
}
