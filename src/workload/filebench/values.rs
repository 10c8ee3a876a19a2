//! The values of attributes: variables, formulas and random variables.

use std::collections::BTreeMap;

use super::distribution::{Distribution, Law};
use super::parser::{Attributes, Value};
use super::tokens::fault;
use crate::base::error::{Error, Result};
use crate::base::text::suggest;
use crate::base::units::parse_size;

const MAX_DEPTH: usize = 12;
/// The run's own seed takes the place of `seed` and `randsrc`.
const RANDOM_ATTRIBUTES: [&str; 11] = [
    "type",
    "mean",
    "min",
    "max",
    "round",
    "gamma",
    "randtable",
    "parameters",
    "name",
    "seed",
    "randsrc",
];
/// Each type of `cvar`, with the names of its parameters.
const CUSTOM_TYPES: [(&str, &[&str]); 8] = [
    ("cvar-uniform", &["lower", "upper"]),
    ("cvar-gamma", &["mean", "gamma"]),
    ("cvar-exponential", &["mean"]),
    ("cvar-erlang", &["shape", "rate"]),
    ("cvar-normal", &["mean", "sigma"]),
    ("cvar-lognormal", &["shape", "scale"]),
    ("cvar-weibull", &["shape", "scale"]),
    ("cvar-triangular", &["lower", "mode", "upper"]),
];

/// The attributes of one statement, with the variables that they may use.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub variables: &'a BTreeMap<String, Value>,
    pub attributes: &'a Attributes,
}

impl<'a> Scope<'a> {
    pub fn fault(&self, message: impl std::fmt::Display) -> Error {
        fault(self.attributes.line, message)
    }

    /// Refuses an attribute that would otherwise be ignored in silence.
    pub fn allowing(self, known: &[&str]) -> Result<Self> {
        let mut names = self.attributes.values.iter().map(|(name, _)| name.as_str());
        match names.find(|name| !name.starts_with('$') && !known.contains(name)) {
            Some(name) => {
                Err(self.fault(format!("`{name}` is not supported here; {}", suggest(name, known))))
            }
            None => Ok(self),
        }
    }

    /// Follows variables to what they hold.
    pub fn follow(&self, mut value: &'a Value) -> Result<&'a Value> {
        for _ in 0..MAX_DEPTH {
            match value {
                Value::Word(name) if name.starts_with('$') => {
                    value = self.variables.get(name).ok_or_else(|| {
                        self.fault(format!("{name} has no value; add a line `set {name}=…`"))
                    })?;
                }
                _ => return Ok(value),
            }
        }
        Err(self.circular())
    }

    fn circular(&self) -> Error {
        self.fault("a variable here is defined by itself; give it a value")
    }

    fn real_of(&self, name: &str, value: &'a Value, depth: usize) -> Result<f64> {
        let number = match self.follow(value)? {
            _ if depth > MAX_DEPTH => return Err(self.circular()),
            Value::Word(word) => match word.as_str() {
                "true" => Some(1.0),
                "false" => Some(0.0),
                word => word.parse().ok().or_else(|| Some(parse_size(word).ok()? as f64)),
            },
            Value::Formula(left, sign, right) => {
                let (left, right) =
                    (self.real_of(name, left, depth + 1)?, self.real_of(name, right, depth + 1)?);
                Some(match sign {
                    '+' => left + right,
                    '-' => left - right,
                    '*' => left * right,
                    _ => left / right,
                })
            }
            Value::Random(_) | Value::Table(_) => None,
        };
        let number = number.filter(|number: &f64| (0.0..=9e15).contains(number));
        number.ok_or_else(|| {
            self.fault(format!("`{name}` must be a fixed number, such as 100 or 16k; correct it"))
        })
    }

    fn real(&self, name: &str, default: f64) -> Result<f64> {
        self.attributes.get(name).map_or(Ok(default), |value| self.real_of(name, value, 0))
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>> {
        self.attributes.get(name).map(|value| Ok(self.real_of(name, value, 0)? as u64)).transpose()
    }

    pub fn is_set(&self, name: &str) -> Result<bool> {
        Ok(self.number(name)?.is_some_and(|number| number > 0))
    }

    pub fn word(&self, name: &str) -> Result<Option<&'a str>> {
        match self.attributes.get(name).map(|value| self.follow(value)).transpose()? {
            Some(Value::Word(word)) => Ok(Some(word)),
            Some(_) => Err(self.fault(format!("`{name}` must be a name; correct it"))),
            None => Ok(None),
        }
    }

    pub fn distribution(&self, name: &str) -> Result<Option<Distribution>> {
        match self.attributes.get(name).map(|value| self.follow(value)).transpose()? {
            Some(Value::Random(attributes)) => Scope { attributes, ..*self }
                .allowing(&RANDOM_ATTRIBUTES)?
                .random_variable()
                .map(Some),
            _ => Ok(self.number(name)?.map(Distribution::fixed)),
        }
    }

    /// The same, but a fixed number keeps its fraction.
    pub fn real_distribution(&self, name: &str) -> Result<Option<Distribution>> {
        match self.distribution(name)? {
            Some(Distribution { law: Law::Fixed(_), .. }) => {
                let value = self.real(name, 0.0)?;
                Ok(Some(Distribution::of(Law::Uniform { low: value, high: value })))
            }
            other => Ok(other),
        }
    }

    fn random_variable(&self) -> Result<Distribution> {
        let least = self.real("min", 0.0)?;
        // In a `randvar` the shape is in thousandths.
        let shape = (self.real("gamma", 1500.0)? / 1000.0).max(1e-3);
        let mean = self.real("mean", shape)?;
        let kind = self.word("type")?.unwrap_or("gamma");
        let (law, shift) = match (kind, self.attributes.get("randtable")) {
            (_, Some(table)) => (self.table_law(table, least)?, 0.0),
            ("tabular", None) => {
                return Err(self.fault("a tabular variable needs a `randtable`; add one"));
            }
            ("uniform", None) => {
                (Law::Uniform { low: least, high: least.max(2.0 * mean - least) }, 0.0)
            }
            // A gamma variable starts at its `min`, and still has its `mean`.
            ("gamma", None) => (Law::Gamma { mean: (mean - least).max(0.0), shape }, least),
            (custom, None) => (self.custom_law(custom)?, 0.0),
        };
        Ok(Distribution {
            law,
            shift,
            least,
            most: self.real("max", f64::MAX)?,
            step: self.real("round", 0.0)?,
        })
    }

    /// A table gives only a shape. It is moved and stretched so that it starts at `least` and has
    /// the variable's mean, which by default is the table's own.
    fn table_law(&self, table: &'a Value, least: f64) -> Result<Law> {
        let wrong = || self.fault("`randtable` needs rows of {percent,low,high}; correct it");
        let Value::Table(cells) = self.follow(table)? else { return Err(wrong()) };
        let cell = |cell| self.real_of("randtable", cell, 0);
        let mut rows = Vec::new();
        for [weight, low, high] in cells {
            rows.push([cell(weight)?, cell(low)?, cell(high)?]);
        }
        let total_weight: f64 = rows.iter().map(|[weight, ..]| weight).sum();
        if total_weight == 0.0 {
            return Err(wrong());
        }
        let own_least = rows.iter().map(|[_, low, _]| *low).fold(f64::MAX, f64::min);
        let weighted = rows.iter().map(|[weight, low, high]| weight * (low + high) / 2.0);
        let own_mean = weighted.sum::<f64>() / total_weight;
        let mean = Some(self.real("mean", 0.0)?).filter(|it| *it > 0.0).unwrap_or(own_mean);
        if own_mean <= own_least {
            return Ok(Law::Uniform { low: mean, high: mean });
        }
        let stretch = (mean - least) / (own_mean - own_least);
        let moved = |value: f64| least + (value - own_least) * stretch;
        let row = |[weight, low, high]: [f64; 3]| [weight, moved(low), moved(high)];
        Ok(Law::Table(rows.into_iter().map(row).collect()))
    }

    /// A `cvar` has its parameters in one word, as in `lower:4096;upper:8192`.
    fn custom_law(&self, kind: &str) -> Result<Law> {
        let Some((_, known)) = CUSTOM_TYPES.iter().find(|(name, _)| *name == kind) else {
            let types = [&["uniform", "gamma", "tabular"], &CUSTOM_TYPES.map(|it| it.0)[..]];
            let remedy = suggest(kind, &types.concat());
            return Err(self.fault(format!("the type `{kind}` is not supported; {remedy}")));
        };
        let mut attributes = Attributes { line: self.attributes.line, values: Vec::new() };
        let text = self.word("parameters")?.unwrap_or_default();
        for pair in text.split(';').filter(|pair| !pair.trim().is_empty()) {
            let (name, value) = pair.split_once(':').unwrap_or((pair, ""));
            attributes.values.push((name.trim().into(), Value::Word(value.trim().into())));
        }
        let parameters =
            Scope { variables: self.variables, attributes: &attributes }.allowing(known)?;
        let get = |name, default| parameters.real(name, default);
        let shape = get("shape", 1.0)?.max(1e-3);
        Ok(match kind {
            "cvar-uniform" => Law::Uniform { low: get("lower", 0.0)?, high: get("upper", 1.0)? },
            "cvar-gamma" => {
                Law::Gamma { mean: get("mean", 4096.0)?, shape: get("gamma", 1.5)?.max(1e-3) }
            }
            "cvar-exponential" => Law::Gamma { mean: get("mean", 1.0)?, shape: 1.0 },
            // In spite of its name, Filebench uses `rate` as the mean.
            "cvar-erlang" => Law::Gamma { mean: get("rate", 1.0)?, shape: shape.floor().max(1.0) },
            "cvar-normal" => Law::Normal { mean: get("mean", 0.0)?, sigma: get("sigma", 1.0)? },
            "cvar-lognormal" => Law::LogNormal { mean: get("scale", 1.0)?, sigma: shape },
            "cvar-weibull" => Law::Weibull { shape, scale: get("scale", 1.0)? },
            _ => Law::Triangular {
                low: get("lower", 0.0)?,
                mode: get("mode", 0.5)?,
                high: get("upper", 1.0)?,
            },
        })
    }
}
