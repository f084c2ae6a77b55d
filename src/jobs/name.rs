//! The name that a user gives a job or a case.

use isodose_plan::InputError;

const LONGEST_NAME: usize = 200;

pub(super) fn check_name(name: Option<&str>) -> Result<(), InputError> {
    if name.is_some_and(|name| name.chars().count() > LONGEST_NAME || name.contains(char::is_control)) {
        return Err(InputError::invalid(
            "/name",
            format!("`name` must be one line of at most {LONGEST_NAME} characters"),
        ));
    }
    Ok(())
}
