//! A scheme by its name: the built-in ones, and those that a user's program has added.

use std::sync::{Mutex, PoisonError};

use clap::builder::PossibleValue;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::catalogue::{BUILT_IN, OTHER_LOOK};
use super::design::{DataMode, Design, Engine, KernelFileSystem, Kind, Logs, Uses};
use crate::base::text::suggest;

static RUNNABLE: Mutex<&[Kind]> = Mutex::new(&BUILT_IN);

impl Kind {
    /// Every scheme that can run.
    pub fn all() -> &'static [Self] {
        *RUNNABLE.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::all().iter().copied().find(|kind| kind.0.name == name)
    }

    /// Replaces any earlier added scheme of that name. `None` if a built-in scheme has the name.
    pub fn add(design: Design) -> Option<Self> {
        let kind = Self(Box::leak(Box::new(design)));
        if BUILT_IN.contains(&kind) {
            return None;
        }
        let mut all = RUNNABLE.lock().unwrap_or_else(PoisonError::into_inner);
        *all = Vec::from_iter(all.iter().copied().filter(|it| *it != kind).chain([kind])).leak();
        Some(kind)
    }

    /// Its place among the built-in schemes. Every other scheme comes after those.
    pub fn rank(self) -> usize {
        BUILT_IN.iter().take_while(|kind| **kind != self).count()
    }

    /// The real file system that this model stands for, if one logs what the model logs.
    pub fn counterpart(self, scm_mode: DataMode) -> Option<Self> {
        let model = self.model()?;
        let real = Self::named(model.counterpart?)?;
        let KernelFileSystem::Ext4 { data, .. } = real.kernel()? else { return None };
        (model.logs != Logs::ByScmMode || data == Some(scm_mode)).then_some(real)
    }
}

impl PartialEq for Kind {
    fn eq(&self, other: &Self) -> bool {
        self.0.name == other.0.name
    }
}

impl Eq for Kind {}

impl Ord for Kind {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (self.rank(), self.0.name).cmp(&(other.rank(), other.0.name))
    }
}

impl PartialOrd for Kind {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl std::fmt::Debug for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0.name)
    }
}

impl clap::ValueEnum for Kind {
    fn value_variants<'a>() -> &'a [Self] {
        Self::all()
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.0.name).help(self.0.about))
    }
}

impl Serialize for Kind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0.name)
    }
}

/// Names go into the names of files, and into pages.
pub fn is_fit_name(name: &str) -> bool {
    let is_fit = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    (1..=32).contains(&name.len()) && name.bytes().all(is_fit) && name != "all"
}

impl<'de> Deserialize<'de> for Kind {
    /// Any program can report on the results of another's scheme.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        if !is_fit_name(&name) {
            return Err(serde::de::Error::custom(
                "a scheme's name has letters, digits and dashes only",
            ));
        }
        Ok(Self::named(&name).unwrap_or_else(|| {
            let design = Design {
                name: name.leak(),
                about: "",
                uses: Uses::empty(),
                look: OTHER_LOOK,
                engine: Engine::Absent,
            };
            Self(Box::leak(Box::new(design)))
        }))
    }
}

/// Names with commas between them. `all` stands for every model, and for no real file system.
#[derive(Debug, Clone)]
pub struct Schemes(pub Vec<Kind>);

impl Default for Schemes {
    fn default() -> Self {
        Self(vec![Kind::NOJOURNAL, Kind::JOURNAL, Kind::UBJ])
    }
}

impl std::str::FromStr for Schemes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (all, mut schemes) = (Kind::all(), Vec::new());
        for name in text.split(',').map(|name| name.trim().to_lowercase()) {
            let is_meant =
                |kind: &&Kind| name == "all" && kind.model().is_some() || kind.0.name == name;
            let named: Vec<_> = all.iter().filter(is_meant).collect();
            if name.is_empty() {
                return Err("a scheme's name is missing; give one or more, or `all`".into());
            }
            if named.is_empty() {
                let known: Vec<_> = all.iter().map(|kind| kind.0.name).chain(["all"]).collect();
                return Err(format!("no scheme is named `{name}`; {}", suggest(&name, &known)));
            }
            let new: Vec<_> = named.into_iter().filter(|kind| !schemes.contains(*kind)).collect();
            schemes.extend(new);
        }
        Ok(Self(schemes))
    }
}
