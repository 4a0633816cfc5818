//! Dates and times. One that names no zone is in UTC, and a time of day is on 1 January 1970, as in JDBC.

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, SecondsFormat};

const SECOND: i128 = 1_000_000_000;

/// Reads ISO 8601, with a `T` or a space between the date and the time.
pub(crate) fn read(text: &str) -> Option<i128> {
    let text = text.replacen(' ', "T", 1);
    let zoned = DateTime::parse_from_str(&text, "%Y-%m-%dT%H:%M:%S%.f%#z").map(|time| time.naive_utc());
    let time = (zoned.or_else(|_| text.parse()))
        .or_else(|_| text.parse::<NaiveDate>().map(NaiveDateTime::from))
        .or_else(|_| text.parse::<NaiveTime>().map(|time| NaiveDate::default().and_time(time)));
    time.ok().map(nanos)
}

pub(crate) fn text(nanos: i128) -> String {
    let time = DateTime::from_timestamp(nanos.div_euclid(SECOND) as i64, nanos.rem_euclid(SECOND) as u32);
    time.unwrap_or_default().to_rfc3339_opts(SecondsFormat::AutoSi, true)
}

/// TO_DATE, whose pattern is one of Java's `SimpleDateFormat`.
pub(crate) fn by_pattern(text: &str, pattern: &str) -> Result<i128, String> {
    let (mut format, mut is_quoted, letters) = (String::new(), false, pattern.chars().collect::<Vec<_>>());
    for run in letters.chunk_by(|a, b| a == b && (a.is_ascii_alphabetic() || *a == '\'')) {
        match (run[0], run.len()) {
            ('\'', count) => {
                format += &"'".repeat(count / 2);
                is_quoted ^= count % 2 == 1;
            }
            ('%', _) => format += "%%",
            (letter, _) if is_quoted || !letter.is_ascii_alphabetic() => format.extend(run),
            (letter, count) => {
                format +=
                    specifier(letter, count).ok_or_else(|| format!("TO_DATE knows no letter {letter} in a pattern"))?
            }
        }
    }
    let mut full = text.to_owned();
    let defaults: [(&[&str], _); 7] = [
        (&["%Y", "%y"], "1970"),
        (&["%m", "%B"], "1"),
        (&["%d"], "1"),
        (&["%H", "%I"], "0"),
        (&["%p", "%H"], "AM"),
        (&["%M"], "0"),
        (&["%#z"], "Z"),
    ];
    for (specifiers, default) in defaults {
        if !specifiers.iter().any(|specifier| format.contains(specifier)) {
            (format, full) = (format + "|" + specifiers[0], full + "|" + default);
        }
    }
    let time = DateTime::parse_from_str(&full, &format).map(|time| nanos(time.naive_utc()));
    time.map_err(|_| format!("TO_DATE cannot read {:?} as {:?}", format!("{text:.60}"), format!("{pattern:.60}")))
}

fn specifier(letter: char, count: usize) -> Option<&'static str> {
    Some(match (letter, count) {
        ('y', 2) => "%y",
        ('y', _) => "%Y",
        ('M', ..3) => "%m",
        ('M', _) => "%B",
        ('d', _) => "%d",
        ('E', _) => "%A",
        ('H', _) => "%H",
        ('h', _) => "%I",
        ('a', _) => "%p",
        ('m', _) => "%M",
        ('s', _) => "%S",
        ('S', _) => "%3f",
        ('X' | 'Z', _) => "%#z",
        _ => return None,
    })
}

fn nanos(time: NaiveDateTime) -> i128 {
    i128::from(time.and_utc().timestamp()) * SECOND + i128::from(time.and_utc().timestamp_subsec_nanos())
}
