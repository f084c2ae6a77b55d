//! Whether a text is a valid value of a DICOM type (PS3.5, 6.2 and 9.1). Lengths are in characters.

#[derive(Clone, Copy)]
pub enum TextType {
    PersonName,
    LongString,
    ShortString,
    Uid,
    Date,
    Time,
    Sex,
}

pub const LONGEST_SHORT_STRING: usize = 16;
const LONGEST_LONG_STRING: usize = 64;

fn is_line(text: &str, longest: usize) -> bool {
    text.chars().count() <= longest && !text.contains(|c: char| c.is_control() || c == '\\')
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_uid(text: &str) -> bool {
    let is_number = |part: &str| is_digits(part) && (part == "0" || !part.starts_with('0'));
    let has_root = ["0.", "1.", "2."].iter().any(|root| text.starts_with(root));
    text.len() <= LONGEST_LONG_STRING && has_root && text.split('.').all(is_number)
}

fn is_date(text: &str) -> bool {
    let Some(number) = text.parse::<u32>().ok().filter(|_| text.len() == 8 && is_digits(text)) else { return false };
    let (year, month, day) = (number / 10_000, number / 100 % 100, number % 100);
    let days = match month {
        2 => 28 + u32::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    };
    (1000..3000).contains(&year) && (1..=12).contains(&month) && (1..=days).contains(&day)
}

fn is_time(text: &str) -> bool {
    let (whole, fraction) = text.split_once('.').map_or((text, None), |(whole, fraction)| (whole, Some(fraction)));
    let is_in_range = whole.as_bytes().chunks(2).zip([b"23", b"59", b"59"]).all(|(digits, most)| digits <= &most[..]);
    is_digits(whole)
        && [2, 4, 6].contains(&whole.len())
        && is_in_range
        && fraction.is_none_or(|fraction| whole.len() == 6 && fraction.len() <= 6 && is_digits(fraction))
}

impl TextType {
    pub fn accepts(self, text: &str) -> bool {
        let is_name_group = |group: &str| is_line(group, LONGEST_LONG_STRING) && group.split('^').count() <= 5;
        match self {
            Self::PersonName => text.split('=').count() <= 3 && text.split('=').all(is_name_group),
            Self::LongString => is_line(text, LONGEST_LONG_STRING),
            Self::ShortString => is_line(text, LONGEST_SHORT_STRING),
            Self::Uid => is_uid(text),
            Self::Date => is_date(text),
            Self::Time => is_time(text),
            Self::Sex => ["M", "F", "O"].contains(&text),
        }
    }

    /// What a value must be, to follow "must be".
    pub fn rule(self) -> &'static str {
        match self {
            Self::PersonName => {
                "at most 5 parts between `^`, in at most 3 spellings between `=` of 64 characters each, on one line and without a backslash"
            }
            Self::LongString => "one line of at most 64 characters, without a backslash",
            Self::ShortString => "one line of at most 16 characters, without a backslash",
            Self::Uid => {
                "numbers between points, starting with 0, 1 or 2, with no leading zeros and in at most 64 characters"
            }
            Self::Date => "a date, as YYYYMMDD",
            Self::Time => "a time, as HHMMSS",
            Self::Sex => "M, F or O",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::TextType::*;

    #[test]
    fn each_type_takes_what_the_standard_allows_and_no_more() {
        let long = "я".repeat(64);
        let cases = [
            (PersonName, vec!["a^b^c^d^e", "a=b=c", &long], vec!["a^b^c^d^e^f", "a=b=c=d", "a\\b", "a\nb"]),
            (ShortString, vec!["直線加速器一号機"], vec!["TrueBeam_Bunker_12"]),
            (Uid, vec!["1.2.0.3", "2.25.12"], vec!["1.02.3", "1..2", "", "7.1", "1", "1.2."]),
            (Date, vec!["20240229", "19500101"], vec!["20230229", "1950-01-01", "+1950101", "19501301"]),
            (Time, vec!["10", "101500", "235959.123456"], vec!["2400", "1015.5", "10:15", "101", "101500."]),
        ];
        for (kind, good, bad) in cases {
            good.iter().for_each(|text| assert!(kind.accepts(text), "{text}"));
            bad.iter().for_each(|text| assert!(!kind.accepts(text), "{text}"));
        }
        assert!(!LongString.accepts(&format!("{long}я")));
    }
}
