//! The matrices that particles bring beside the physical dose's. Each has its shape, and one for each scenario.

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Companion {
    /// α × dose
    AlphaDose,
    /// √β × dose
    SqrtBetaDose,
    /// LET × dose, in Gy·keV/µm
    LetDose,
}

impl Companion {
    pub const ALL: [Self; 3] = [Self::AlphaDose, Self::SqrtBetaDose, Self::LetDose];

    /// That of its part in an upload, and of its file in a folder.
    pub fn name(self) -> &'static str {
        match self {
            Self::AlphaDose => "alpha_dose",
            Self::SqrtBetaDose => "sqrt_beta_dose",
            Self::LetDose => "let_dose",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|each| each.name() == name)
    }
}
