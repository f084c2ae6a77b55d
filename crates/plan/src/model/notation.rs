//! The text of a goal, such as `D95% >= 70 Gy`, `Dmax <= 45 (50) Gy` or TG-263's `CV15Gy[cc] >= 700`.
//! Every character is either understood or refused.

use super::biology::QuantityName;

const EXAMPLES: &str =
    "write it like `D95% >= 70 Gy`, `D0.03cc <= 45 Gy`, `V30Gy <= 50%`, `Dmean <= 26 Gy` or `Dmax <= 107%`";
const COMPARISONS: [char; 10] = ['<', '>', '≤', '≥', '⩽', '⩾', '≦', '≧', '＜', '＞'];
/// No dose or volume is this large.
const LARGEST_NUMBER: f64 = 1e12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Gy,
    CentiGy,
    Percent,
    Cc,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Statistic {
    Mean,
    /// D: the least dose in the hottest part of this size. With `is_cold` DC: the most in the coldest.
    Dose {
        volume: f64,
        unit: Unit,
        is_cold: bool,
    },
    /// V: the part with at least this dose. With `is_cold` CV: the part with less. A bare number is in Gy.
    Volume {
        dose: f64,
        unit: Option<Unit>,
        is_cold: bool,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub struct Statement {
    pub statistic: Statistic,
    pub is_at_least: bool,
    pub is_strict: bool,
    pub limit: f64,
    /// The acceptable variation: a less strict limit.
    pub acceptable: Option<f64>,
    pub unit: Unit,
    pub mentions_rbe: bool,
    /// As in `V20[%] <= 30%`, where the bracket could be the dose's unit or the value's.
    pub has_doubtful_bracket: bool,
}

#[derive(Debug, Clone, PartialEq)]
enum Token {
    Number(f64),
    Unit(Unit),
    Word(String),
    Open,
    Comparison { is_at_least: bool, is_strict: bool },
}

impl Unit {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gy => "Gy",
            Self::CentiGy => "cGy",
            Self::Percent => "%",
            Self::Cc => "cc",
        }
    }

    fn measures(self, volume: bool) -> bool {
        self == Self::Percent || (self == Self::Cc) == volume
    }
}

/// What stands before the comparison, as it was written.
pub fn statistic_in(goal: &str) -> &str {
    goal.split(COMPARISONS).next().unwrap_or_default().trim_end_matches('=').trim()
}

/// Whether the text compares anything, and so may be a goal.
pub fn has_comparison(text: &str) -> bool {
    text.contains(COMPARISONS)
}

fn number(digits: &str) -> Result<f64, String> {
    if digits.split_once(',').is_some_and(|(whole, part)| part.len() == 3 && whole != "0") {
        return Err(format!(
            "the comma in `{digits}` could mark thousands or decimals; write it without, or with a point"
        ));
    }
    let number = digits.replace(',', ".").parse().ok().filter(|&number: &f64| number < LARGEST_NUMBER);
    number.ok_or_else(|| format!("`{digits}` is not a number; {EXAMPLES}"))
}

fn tokens(text: &str) -> Result<Vec<Token>, String> {
    let text = text
        .to_lowercase()
        .replace(['≥', '⩾', '≧'], ">=")
        .replace(['≤', '⩽', '≦'], "<=")
        .replace('＜', "<")
        .replace('＞', ">");
    let text =
        text.replace("=>", ">=").replace("=<", "<=").replace("cm3", "cc").replace("cm³", "cc").replace("cm^3", "cc");
    // Gy(RBE) is a unit of dose, however it is bracketed.
    let text = ["(rbe)", "[rbe]", "rbe"].into_iter().fold(text, |text, suffix| {
        ["gy", "gy ", "gy_"].into_iter().fold(text, |text, unit| text.replace(&format!("{unit}{suffix}"), "gy"))
    });
    let (mut tokens, mut rest) = (Vec::new(), text.as_str());
    while let Some(first) = rest.chars().next() {
        let is_digit = |c: char| c.is_ascii_digit() || c == '.' || c == ',';
        let run = |of: &dyn Fn(char) -> bool| rest.find(|c| !of(c)).unwrap_or(rest.len());
        let mut length = first.len_utf8();
        match first {
            '(' | '[' | '{' => tokens.push(Token::Open),
            '%' => tokens.push(Token::Unit(Unit::Percent)),
            '<' | '>' => {
                let after = rest[1..].trim_start().strip_prefix('=');
                length = after.map_or(1, |after| rest.len() - after.len());
                tokens.push(Token::Comparison { is_at_least: first == '>', is_strict: after.is_none() });
            }
            _ if first.is_whitespace() || ")]}_".contains(first) => {}
            _ if is_digit(first) => {
                length = run(&is_digit);
                tokens.push(Token::Number(number(&rest[..length])?));
            }
            _ if first.is_alphabetic() => {
                length = run(&char::is_alphabetic);
                tokens.push(match &rest[..length] {
                    "gy" | "gye" | "cge" => Token::Unit(Unit::Gy),
                    "cgy" | "cgye" => Token::Unit(Unit::CentiGy),
                    "cc" | "ml" => Token::Unit(Unit::Cc),
                    word => Token::Word(word.to_owned()),
                });
            }
            _ => return Err(format!("`{first}` has no meaning in a goal; {EXAMPLES}")),
        }
        rest = &rest[length..];
    }
    Ok(tokens)
}

/// What stands before the comparison.
struct Left {
    name: String,
    number: Option<f64>,
    /// Each with whether a bracket opens before it.
    units: Vec<(Unit, bool)>,
}

impl Left {
    fn new(tokens: &[Token]) -> Result<Self, String> {
        let mut left = Self { name: String::new(), number: None, units: Vec::new() };
        for (place, token) in tokens.iter().enumerate() {
            match token {
                Token::Word(word) if left.number.is_none() && left.units.is_empty() => left.name += word,
                Token::Number(number) if left.number.is_none() && left.units.is_empty() => left.number = Some(*number),
                Token::Unit(unit) => left.units.push((*unit, tokens[..place].last() == Some(&Token::Open))),
                Token::Open => {}
                Token::Number(_) => {
                    return Err(format!("the statistic has two numbers, where one belongs; {EXAMPLES}"));
                }
                Token::Word(word) => return Err(format!("`{word}` is not a unit that isodose knows; {EXAMPLES}")),
                Token::Comparison { .. } => return Err(format!("a statistic has no comparison; {EXAMPLES}")),
            }
        }
        Ok(left)
    }

    /// The statistic, and the unit of its value if a bracket gives one.
    fn statistic(&self, limit_has_unit: bool) -> Result<(Statistic, Option<Unit>), String> {
        let takes_volume = self.name.starts_with('d');
        let (own, value) = match (self.number, &self.units[..]) {
            (_, []) => (None, None),
            (None, &[(unit, _)]) => (None, Some(unit)),
            (_, &[(unit, true)]) if !limit_has_unit || !unit.measures(takes_volume) => (None, Some(unit)),
            (_, &[(unit, _)]) => (Some(unit), None),
            (Some(_), &[(own, _), (value, _)]) => (Some(own), Some(value)),
            _ => return Err(format!("the statistic has too many units; {EXAMPLES}")),
        };
        check_unit(own, takes_volume)?;
        let at = |volume| Statistic::Dose { volume, unit: Unit::Percent, is_cold: false };
        let named = self.name.strip_suffix("dose").unwrap_or(&self.name);
        let statistic = match (self.number, self.name.as_str(), named.strip_prefix('d').unwrap_or(named)) {
            (None, _, "mean") => Statistic::Mean,
            (None, _, "max" | "maximum") => at(0.0),
            (None, _, "min" | "minimum") => at(100.0),
            (None, _, "median") => at(50.0),
            (Some(volume), name @ ("d" | "dc"), _) => {
                let unit = own.unwrap_or(Unit::Percent);
                if unit == Unit::Percent && volume > 100.0 {
                    return Err(format!("{volume} % is more than 100 % of the volume"));
                }
                Statistic::Dose { volume, unit, is_cold: name == "dc" }
            }
            (Some(dose), name @ ("v" | "cv"), _) => Statistic::Volume { dose, unit: own, is_cold: name == "cv" },
            _ => return Err(format!("`{}` is not a dose statistic; {EXAMPLES}", self.name)),
        };
        Ok((statistic, value))
    }
}

fn check_unit(unit: Option<Unit>, is_volume: bool) -> Result<(), String> {
    if unit.is_none_or(|unit| unit.measures(is_volume)) { Ok(()) } else { Err(needs_unit(is_volume)) }
}

fn needs_unit(is_volume: bool) -> String {
    format!(
        "{}; {EXAMPLES}",
        if is_volume { "a volume needs the unit % or cc" } else { "a dose needs the unit Gy, cGy or %" }
    )
}

/// The limit, any acceptable variation in brackets, and the units that stand with them.
fn right(tokens: &[Token], direction: bool) -> Result<(f64, Option<f64>, Vec<Unit>), String> {
    let (mut numbers, mut units, mut is_in_bracket) = (Vec::new(), Vec::new(), false);
    for token in tokens {
        match token {
            Token::Open => is_in_bracket = !numbers.is_empty(),
            Token::Number(number) if numbers.len() == usize::from(is_in_bracket) => numbers.push(*number),
            Token::Number(_) => {
                return Err("the limit has two numbers or more; write one without spaces, and put an acceptable variation in brackets, as in `Dmax <= 45 (50) Gy`".into());
            }
            Token::Unit(unit) if !numbers.is_empty() => units.push(*unit),
            Token::Comparison { is_at_least, .. } if is_in_bracket && *is_at_least == direction => {}
            Token::Word(word) => return Err(format!("`{word}` is not a unit that isodose knows; {EXAMPLES}")),
            Token::Unit(_) | Token::Comparison { .. } => {
                return Err(format!("a number must follow the one comparison; {EXAMPLES}"));
            }
        }
    }
    let limit = numbers.first().ok_or_else(|| format!("a number must follow the comparison; {EXAMPLES}"))?;
    Ok((*limit, numbers.get(1).copied(), units))
}

impl Statistic {
    pub fn parse(text: &str) -> Result<Self, String> {
        match Left::new(&tokens(text)?)?.statistic(true)? {
            (statistic, None | Some(Unit::Gy)) => Ok(statistic),
            (_, Some(unit)) => Err(format!("the dose is in Gy here, not in {}", unit.name())),
        }
    }
}

impl Statement {
    /// Whether its dose is in % of a prescription.
    pub fn is_relative(&self) -> bool {
        match self.statistic {
            Statistic::Volume { unit, .. } => unit == Some(Unit::Percent),
            _ => self.unit == Unit::Percent,
        }
    }

    /// Whether a part of the structure that gets no dose changes its value.
    pub fn needs_whole_volume(&self) -> bool {
        match self.statistic {
            Statistic::Mean => true,
            Statistic::Dose { volume, unit, is_cold } => is_cold || (unit == Unit::Percent && volume > 0.0),
            Statistic::Volume { is_cold, .. } => is_cold || self.unit == Unit::Percent,
        }
    }

    /// Whether more dose helps to meet it, which does not hold for `CV… >=`.
    pub fn asks_for_dose(&self) -> bool {
        self.is_at_least != matches!(self.statistic, Statistic::Volume { is_cold: true, .. })
    }

    /// For LET × dose, its unit stands for Gy. There and for an effect, a limit needs no unit.
    pub fn parse_in(text: &str, quantity: QuantityName) -> Result<Self, String> {
        let mut text = text.to_lowercase();
        match quantity {
            QuantityName::Dose | QuantityName::PhysicalDose if text.contains("kev") => {
                return Err("a goal on LET × dose needs the `quantity` `let_dose`".into());
            }
            QuantityName::Dose | QuantityName::PhysicalDose => return Self::parse(&text),
            QuantityName::LetDose => {
                text = text.replace(['µ', 'μ'], "u");
                text = ["·", "*", "×", " ", ""]
                    .iter()
                    .fold(text, |text, times| text.replace(&format!("gy{times}kev/um"), "gy"));
            }
            QuantityName::Effect => {}
        }
        let statement = Self::parse(&text).or_else(|fault| Self::parse(&format!("{text} gy")).map_err(|_| fault))?;
        let unit = if let Statistic::Volume { unit, .. } = statement.statistic {
            unit.unwrap_or(Unit::Gy)
        } else {
            statement.unit
        };
        if unit == Unit::Gy { Ok(statement) } else { Err(format!("`{quantity}` cannot be given in {}", unit.name())) }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let tokens = tokens(text)?;
        let comparison = tokens.iter().enumerate().find_map(|(at, token)| match *token {
            Token::Comparison { is_at_least, is_strict } => Some((at, is_at_least, is_strict)),
            _ => None,
        });
        let (at, is_at_least, is_strict) = comparison.ok_or_else(|| format!("it has no <=, >=, < or >; {EXAMPLES}"))?;
        let (left, (limit, acceptable, mut units)) =
            (Left::new(&tokens[..at])?, right(&tokens[at + 1..], is_at_least)?);
        let (statistic, bracketed) = left.statistic(!units.is_empty())?;
        let is_volume = matches!(statistic, Statistic::Volume { .. });
        units.extend(bracketed);
        let unit = *units.first().ok_or_else(|| needs_unit(is_volume))?;
        check_unit(Some(unit), is_volume)?;
        if let Some(other) = units.iter().find(|&&other| other != unit) {
            return Err(format!("its value is given in both {} and {}; use one unit", unit.name(), other.name()));
        }
        if is_volume && unit == Unit::Percent && limit.max(acceptable.unwrap_or(0.0)) > 100.0 {
            return Err(format!("{} % is more than the whole volume", limit.max(acceptable.unwrap_or(0.0))));
        }
        if let Some(other) = acceptable.filter(|&other| if is_at_least { other > limit } else { other < limit }) {
            return Err(format!(
                "the acceptable variation {other} is stricter than the goal {limit}; put the goal first"
            ));
        }
        let has_doubtful_bracket =
            is_volume && unit == Unit::Percent && left.units == [(Unit::Percent, true)] && bracketed.is_none();
        let mentions_rbe = ["rbe", "gye", "cge"].into_iter().any(|word| text.to_lowercase().contains(word));
        Ok(Self { statistic, is_at_least, is_strict, limit, acceptable, unit, mentions_rbe, has_doubtful_bracket })
    }
}
