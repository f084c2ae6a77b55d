//! A dose such as `1.1*prescription_gy` or `(prescription_gy + 2) / 2`.

/// Longer text is no dose, and this also limits the depth of the recursion.
const LONGEST: usize = 200;

/// `None` unless the text is sums, products and brackets of numbers and `prescription_gy`.
pub fn evaluate(text: &str, prescription: f64) -> Option<f64> {
    let text = Some(text.trim()).filter(|text| text.len() <= LONGEST)?;
    for operators in ["+-", "*/"] {
        let mut depth = 0;
        let is_operator = |&(at, c): &(usize, char)| {
            depth += i32::from(c == ')') - i32::from(c == '(');
            // After another operator, or an exponent's `e`, it is a sign.
            depth == 0
                && operators.contains(c)
                && text[..at].trim_end().ends_with(|c: char| c.is_ascii_digit() || ".)y".contains(c))
        };
        if let Some((at, operator)) = text.char_indices().rev().find(is_operator) {
            let (left, right) = (evaluate(&text[..at], prescription)?, evaluate(&text[at + 1..], prescription)?);
            return Some(match operator {
                '+' => left + right,
                '-' => left - right,
                '*' => left * right,
                _ => left / right,
            });
        }
    }
    match text.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')) {
        Some(inner) => evaluate(inner, prescription),
        None if text == "prescription_gy" => Some(prescription),
        None => text.parse().ok(),
    }
}
