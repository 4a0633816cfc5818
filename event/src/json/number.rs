//! Comparing JSON numbers exactly, however many digits they have.

use std::cmp::Ordering;

/// A number as `0.digits` times a power of ten.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Number {
    sign: Ordering,
    exponent: i64,
    /// With no zero at either end.
    digits: Vec<u8>,
}

impl Number {
    /// Reads a checked JSON value, if it is a number.
    pub fn read(text: &[u8]) -> Option<Self> {
        let text =
            str::from_utf8(text).ok().filter(|text| text.starts_with(|c: char| c == '-' || c.is_ascii_digit()))?;
        let (sign, text) = text.strip_prefix('-').map_or((Ordering::Greater, text), |rest| (Ordering::Less, rest));
        let (mantissa, power) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let power = power.parse().unwrap_or(if power.starts_with('-') { i64::MIN } else { i64::MAX });
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = [whole, fraction].concat();
        let leading = digits.len() - digits.trim_start_matches('0').len();
        Some(match digits.trim_matches('0') {
            "" => Self { sign: Ordering::Equal, exponent: 0, digits: Vec::new() },
            digits => Self {
                sign,
                exponent: power.saturating_add(whole.len() as i64 - leading as i64),
                digits: digits.into(),
            },
        })
    }
}

impl Ord for Number {
    fn cmp(&self, other: &Self) -> Ordering {
        let size = (self.exponent, &self.digits).cmp(&(other.exponent, &other.digits));
        self.sign.cmp(&other.sign).then(if self.sign.is_lt() { size.reverse() } else { size })
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Number {
        Number::read(text.as_bytes()).unwrap()
    }

    #[test]
    fn numbers_compare_by_value_beyond_what_a_float_holds() {
        let rising =
            ["-1e400", "-10", "-9.5", "-0.01", "0", "1e-400", "0.1", "9", "10", "9007199254740992", "9007199254740993"];
        assert!(rising.map(number).is_sorted_by(|a, b| a < b));
        assert_eq!((number("-0.0"), number("1.50E+2")), (number("0"), number("150")));
        assert_eq!(Number::read(b"\"1\""), None);
    }
}
