//! Dates and times as the text of RFC 3339.

use apache_avro::Schema as Shape;
use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, Timelike};

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Date,
    Time,
    Instant,
    Local,
}

/// With its unit in nanoseconds.
fn kind(shape: &Shape) -> Option<(Kind, i128)> {
    Some(match shape {
        Shape::Date => (Kind::Date, DAY),
        Shape::TimeMillis => (Kind::Time, 1_000_000),
        Shape::TimeMicros => (Kind::Time, 1000),
        Shape::TimestampMillis => (Kind::Instant, 1_000_000),
        Shape::TimestampMicros => (Kind::Instant, 1000),
        Shape::TimestampNanos => (Kind::Instant, 1),
        Shape::LocalTimestampMillis => (Kind::Local, 1_000_000),
        Shape::LocalTimestampMicros => (Kind::Local, 1000),
        Shape::LocalTimestampNanos => (Kind::Local, 1),
        _ => return None,
    })
}

/// The count of the shape's units. None if the text is finer than they are, or names a leap second.
pub(super) fn read(shape: &Shape, text: &str) -> Option<i64> {
    let (kind, unit) = kind(shape)?;
    let moment: NaiveDateTime = match kind {
        Kind::Date => text.parse::<NaiveDate>().ok()?.into(),
        Kind::Time => NaiveDate::default().and_time(text.parse::<NaiveTime>().ok()?),
        Kind::Instant => DateTime::parse_from_rfc3339(text).ok()?.naive_utc(),
        Kind::Local => text.parse().ok()?,
    };
    let fraction = Some(i128::from(moment.nanosecond())).filter(|fraction| *fraction < SECOND)?;
    let nanos = i128::from(moment.and_utc().timestamp()) * SECOND + fraction;
    (nanos % unit == 0).then(|| (nanos / unit).try_into().ok())?
}

/// None if the shape is not a time, or RFC 3339 cannot say this one. It then stays a number.
pub(super) fn write(shape: &Shape, count: i64) -> Option<String> {
    let (kind, unit) = kind(shape)?;
    let nanos = Some(i128::from(count) * unit).filter(|nanos| kind != Kind::Time || (0..DAY).contains(nanos))?;
    let moment = DateTime::from_timestamp(nanos.div_euclid(SECOND).try_into().ok()?, nanos.rem_euclid(SECOND) as u32);
    let moment = moment.filter(|moment| (0..=9999).contains(&moment.year()))?;
    let time = || {
        let (fraction, digits) = (i128::from(moment.nanosecond()) / unit, (SECOND / unit).ilog10() as usize);
        format!("{:02}:{:02}:{:02}.{fraction:0digits$}", moment.hour(), moment.minute(), moment.second())
    };
    Some(match kind {
        Kind::Date => moment.date_naive().to_string(),
        Kind::Time => time(),
        Kind::Instant => format!("{}T{}Z", moment.date_naive(), time()),
        Kind::Local => format!("{}T{}", moment.date_naive(), time()),
    })
}
