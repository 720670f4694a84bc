//! Sets of the nodes of one stripe, and choices of a few things among many.

use std::ops::{BitAnd, BitOr, ControlFlow};

/// A set of positions below 256, which is enough for the nodes of any stripe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Mask([u64; 4]);

impl Mask {
    pub fn from_bits(bits: u64) -> Self {
        Self([bits, 0, 0, 0])
    }

    pub fn without(mut self, position: usize) -> Self {
        self.0[position / 64] &= !(1 << (position % 64));
        self
    }

    /// The positions, in increasing order.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let words = self.0.into_iter().enumerate();
        words.flat_map(|(index, word)| members(word.into()).map(move |bit| 64 * index + bit))
    }

    pub fn insert(&mut self, position: usize) {
        self.0[position / 64] |= 1 << (position % 64);
    }

    pub fn contains(self, position: usize) -> bool {
        self.0[position / 64] >> (position % 64) & 1 == 1
    }

    /// The positions below 128, as bits.
    pub fn low_bits(self) -> u128 {
        u128::from(self.0[0]) | u128::from(self.0[1]) << 64
    }

    pub fn len(self) -> usize {
        let high = u128::from(self.0[2]) | u128::from(self.0[3]) << 64;
        size(self.low_bits()) + if high == 0 { 0 } else { size(high) }
    }
}

impl FromIterator<usize> for Mask {
    fn from_iter<I: IntoIterator<Item = usize>>(positions: I) -> Self {
        let mut mask = Self::default();
        positions
            .into_iter()
            .for_each(|position| mask.insert(position));
        mask
    }
}

impl BitOr for Mask {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] | other.0[i]))
    }
}

impl BitAnd for Mask {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] & other.0[i]))
    }
}

/// The ones in `set`. The processor may have no instruction that counts bits, and most sets are short.
pub(crate) fn size(set: u128) -> usize {
    #[cold]
    fn of_long(set: u128) -> u32 {
        set.count_ones()
    }
    u64::try_from(set).map_or_else(|_| of_long(set), u64::count_ones) as usize
}

/// The positions of the ones in `set`.
pub(crate) fn members(mut set: u128) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(position)
    })
}

/// Visits every choice of `size` positions below `count`, each in increasing order.
pub(crate) fn for_each_choice<B>(
    count: usize,
    size: usize,
    mut visit: impl FnMut(&[usize]) -> ControlFlow<B>,
) -> ControlFlow<B> {
    if size > count {
        return ControlFlow::Continue(());
    }
    let mut choice: Vec<usize> = (0..size).collect();
    loop {
        visit(&choice)?;
        let Some(moving) = (0..size).rfind(|&i| choice[i] < count - size + i) else {
            return ControlFlow::Continue(());
        };
        choice[moving] += 1;
        for i in moving + 1..size {
            choice[i] = choice[i - 1] + 1;
        }
    }
}

/// The binomial coefficient, saturating at `u64::MAX`.
pub(crate) fn choices(count: usize, size: usize) -> u64 {
    if size > count {
        return 0;
    }
    (0..size.min(count - size))
        .try_fold(1u64, |product, i| {
            u64::try_from(u128::from(product) * (count - i) as u128 / (i + 1) as u128).ok()
        })
        .unwrap_or(u64::MAX)
}
