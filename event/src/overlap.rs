//! How many bytes two values have in common at either end.

#[inline]
pub(crate) fn shared_head(ours: &[u8], theirs: &[u8]) -> usize {
    let blocks = ours.as_chunks().0.iter().zip(theirs.as_chunks().0);
    shared_blocks(blocks, u128::from_le_bytes).unwrap_or_else(|length| {
        length + ours[length..].iter().zip(&theirs[length..]).take_while(|(ours, theirs)| ours == theirs).count()
    })
}

#[inline]
pub(crate) fn shared_tail(ours: &[u8], theirs: &[u8]) -> usize {
    let blocks = ours.as_rchunks().1.iter().rev().zip(theirs.as_rchunks().1.iter().rev());
    shared_blocks(blocks, u128::from_be_bytes).unwrap_or_else(|length| {
        let rest = ours.iter().rev().zip(theirs.iter().rev()).skip(length);
        length + rest.take_while(|(ours, theirs)| ours == theirs).count()
    })
}

/// Where the blocks first differ. If they do not, the error is their length.
#[inline]
fn shared_blocks<'a>(
    blocks: impl Iterator<Item = (&'a [u8; 16], &'a [u8; 16])>,
    read: impl Fn([u8; 16]) -> u128,
) -> Result<usize, usize> {
    let mut length = 0;
    for (ours, theirs) in blocks {
        match read(*ours) ^ read(*theirs) {
            0 => length += ours.len(),
            difference => return Ok(length + difference.trailing_zeros() as usize / 8),
        }
    }
    Err(length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_is_exact_wherever_the_values_end_or_differ() {
        let whole = Vec::from_iter(0..50_u8);
        for length in 0..=whole.len() {
            assert_eq!(shared_head(&whole, &whole[..length]), length);
            assert_eq!(shared_tail(&whole[whole.len() - length..], &whole), length);
        }
        for place in 0..whole.len() {
            let mut other = whole.clone();
            other[place] ^= 0x80;
            assert_eq!((shared_head(&whole, &other), shared_tail(&whole, &other)), (place, whole.len() - 1 - place));
        }
    }
}
