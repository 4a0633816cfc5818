//! Keys, and the buckets they hash to.

use xxhash_rust::xxh3::xxh3_64;

const MAX_KEY_BYTES: usize = 1024;

/// How many buckets there are, at every site.
pub const BUCKETS: u16 = 1024;

/// Why a text is not a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("the key is empty")]
    Empty,
    #[error("the key is {0} bytes long, over the limit of 1 KiB")]
    TooLong(usize),
}

#[inline]
pub fn check_key(key: &str) -> Result<(), KeyError> {
    match key.len() {
        0 => Err(KeyError::Empty),
        1..=MAX_KEY_BYTES => Ok(()),
        length => Err(KeyError::TooLong(length)),
    }
}

/// What stands between the key's first `{` and the next `}`, unless that is nothing.
#[inline]
pub fn key_tag(key: &str) -> Option<&str> {
    let rest = &key[memchr::memchr(b'{', key.as_bytes())? + 1..];
    let (tag, _) = rest.split_once('}')?;
    Some(tag).filter(|tag| !tag.is_empty())
}

/// Keys for which this is the same share a bucket, in every region and at every site.
#[inline]
pub fn colocation(key: &str) -> &str {
    key_tag(key).unwrap_or(key)
}

/// The unit in which keys are spread over shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bucket(u16);

impl Bucket {
    /// The bucket of the key's tag, or of the whole key if it has none.
    #[inline]
    pub fn of(key: &str) -> Self {
        Self((xxh3_64(colocation(key).as_bytes()) % u64::from(BUCKETS)) as u16)
    }

    #[inline]
    pub fn number(self) -> u16 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_share_a_tag_share_a_bucket() {
        assert_eq!(Bucket::of("order:{c-7}:1"), Bucket::of("{c-7}"));
        assert_eq!(Bucket::of("order:{c-7}:{other}"), Bucket::of("c-7"));
    }

    #[test]
    fn an_empty_or_unclosed_tag_is_no_tag() {
        assert_ne!(Bucket::of("{}a"), Bucket::of("{}b"));
        assert_ne!(Bucket::of("a{x"), Bucket::of("b{x"));
    }

    #[test]
    fn the_hash_is_the_published_xxh3() {
        // XXH3-64 of "abc" is 0x78af5f94892f3950.
        assert_eq!(Bucket::of("abc").number(), 0x3950 % BUCKETS);
    }
}
