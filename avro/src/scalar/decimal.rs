//! Decimals as JSON numbers, digit for digit.

use std::io::Write;

use apache_avro::Decimal;
use apache_avro::schema::{DecimalSchema, InnerDecimalSchema};
use apache_avro::types::Value;
use bigdecimal::num_bigint::{BigInt, Sign};
use bigdecimal::{BigDecimal, ToPrimitive, Zero};

/// Arithmetic on longer numbers takes too long.
const MAX_DIGITS: usize = 2000;

pub(super) fn parse(text: &str) -> Option<BigDecimal> {
    let is_plain =
        text.len() <= MAX_DIGITS && text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte));
    let number: BigDecimal = Some(text).filter(|_| is_plain)?.parse().ok()?;
    (number.fractional_digit_count().unsigned_abs() <= MAX_DIGITS as u64).then_some(number)
}

/// `1.0` and `1e3` are whole too.
pub(super) fn whole(text: &str) -> Option<i64> {
    text.parse().ok().or_else(|| parse(text).filter(BigDecimal::is_integer)?.to_i64())
}

pub(super) fn read(text: &str, schema: &DecimalSchema) -> Option<Value> {
    let number = parse(text).filter(|_| schema.scale <= MAX_DIGITS)?;
    let scaled = number.with_scale(schema.scale as i64);
    if scaled != number || (!scaled.is_zero() && scaled.digits() > schema.precision.get() as u64) {
        return None;
    }
    let (unscaled, _) = scaled.into_bigint_and_exponent();
    let mut bytes = unscaled.to_signed_bytes_be();
    if let InnerDecimalSchema::Fixed(fixed) = &schema.inner {
        let padding = fixed.size.checked_sub(bytes.len()).filter(|padding| *padding <= MAX_DIGITS)?;
        bytes.splice(..0, vec![if unscaled.sign() == Sign::Minus { 0xff } else { 0 }; padding]);
    }
    Decimal::new(bytes).ok().map(Value::Decimal)
}

pub(super) fn scaled(unscaled: &Decimal, schema: &DecimalSchema) -> Option<BigDecimal> {
    Some(BigDecimal::new(BigInt::from(unscaled.clone()), schema.scale.try_into().ok()?))
}

pub(super) fn write(number: &BigDecimal, out: &mut Vec<u8>) -> Option<()> {
    let (unscaled, scale) = number.as_bigint_and_scale();
    match scale {
        _ if unscaled.bits() > 4 * MAX_DIGITS as u64 => None,
        0.. if scale <= MAX_DIGITS as i64 => out.write_all(number.to_plain_string().as_bytes()).ok(),
        _ => write!(out, "{unscaled}e{}", scale.checked_neg()?).ok(),
    }
}
