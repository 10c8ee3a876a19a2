//! Which columns of a meter's log hold the time and the power: by the header, or by
//! `--power-columns`.

use csv::StringRecord;

type Units = &'static [(&'static str, f64)];

#[rustfmt::skip]
const SECONDS: Units = &[
    ("s", 1.0), ("sec", 1.0), ("seconds", 1.0), ("secs", 1.0),
    ("ms", 1e-3), ("msec", 1e-3), ("millis", 1e-3), ("milliseconds", 1e-3),
    ("us", 1e-6), ("usec", 1e-6), ("micros", 1e-6), ("microseconds", 1e-6),
    ("ns", 1e-9), ("nanoseconds", 1e-9), ("min", 60.0), ("minutes", 60.0),
];
#[rustfmt::skip]
const WATTS: Units = &[
    ("w", 1.0), ("watt", 1.0), ("watts", 1.0), ("mw", 1e-3), ("milliwatts", 1e-3), ("uw", 1e-6),
    ("kw", 1e3),
];
const AMPERES: Units = &[("a", 1.0), ("amps", 1.0), ("amperes", 1.0), ("ma", 1e-3), ("ua", 1e-6)];
const VOLTS: Units = &[("v", 1.0), ("volts", 1.0), ("mv", 1e-3), ("uv", 1e-6)];

const TIME_NAMES: [&str; 5] = ["time", "timestamp", "t", "date", "utc"];
const POWER_NAMES: [&str; 2] = ["power", "p"];
const CURRENT_WORDS: [&str; 7] = ["current", "amp", "amps", "ampere", "amperes", "ma", "ua"];
const OTHER_QUANTITIES: [&str; 8] =
    ["voltage", "volts", "mv", "energy", "joules", "wh", "mwh", "dbm"];
/// Such a column is not the power that was drawn over its step.
const EXTREMES: [&str; 7] = ["min", "minimum", "max", "maximum", "peak", "limit", "cap"];
const TOTALS: [&str; 3] = ["tot", "total", "sum"];

/// The message of a fault, without its place.
pub type Chosen<T> = Result<T, String>;

#[derive(Debug, Clone, Copy)]
pub struct Column {
    pub index: usize,
    /// What turns a cell into seconds, watts, amperes or volts, if that is known.
    pub scale: Option<f64>,
}

#[derive(Debug, Clone)]
pub enum Power {
    /// Of one column, or of one for each supply rail.
    Sum(Vec<Column>),
    Product {
        current: Column,
        voltage: Voltage,
    },
}

#[derive(Debug, Clone, Copy)]
pub enum Voltage {
    Column(Column),
    Fixed { volts: f64 },
}

#[derive(Debug, Clone)]
pub struct Columns {
    pub time: Column,
    pub power: Power,
    pub width: usize,
    /// With no header and no flag, the format itself says watts.
    pub is_named: bool,
}

impl Power {
    /// A column with no unit counts as watts.
    pub fn watts(&self, number_at: impl Fn(usize) -> Option<f64>) -> Option<f64> {
        let value = |column: &Column| Some(number_at(column.index)? * column.scale.unwrap_or(1.0));
        match self {
            Self::Sum(columns) => columns.iter().map(value).sum(),
            Self::Product { current, voltage: Voltage::Fixed { volts } } => {
                Some(value(current)? * volts)
            }
            Self::Product { current, voltage: Voltage::Column(voltage) } => {
                Some(value(current)? * value(voltage)?)
            }
        }
    }

    pub fn lacks_unit(&self) -> bool {
        matches!(self, Self::Sum(columns) if columns.iter().any(|column| column.scale.is_none()))
    }
}

fn words(name: &str) -> Vec<String> {
    let name = name.to_lowercase().replace(['µ', 'μ'], "u");
    let mut words = Vec::<String>::new();
    for word in name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()) {
        match words.last_mut() {
            // A tool that splits names at their capitals turns `mW` into `M W`.
            Some(prefix) if ["m", "u", "k"].contains(&prefix.as_str()) && word.len() == 1 => {
                prefix.push_str(word);
            }
            _ => words.push(word.into()),
        }
    }
    words
}

fn has_any(name: &str, known: &[&str]) -> bool {
    words(name).iter().any(|word| known.contains(&word.as_str()))
}

fn scale_of(word: &str, units: Units) -> Option<f64> {
    units.iter().find(|(unit, _)| *unit == word).map(|(_, scale)| *scale)
}

/// A heading must end in its unit or its name, so `power factor` and `watt hours` are not taken for
/// watts. A unit before the name counts too, as in `mW power`.
fn as_column(index: usize, heading: &str, names: &[&str], units: Units) -> Option<Column> {
    let words = words(heading);
    let last = words.last()?.as_str();
    if names.contains(&last) {
        let scale = words.iter().rev().find_map(|word| scale_of(word, units));
        return Some(Column { index, scale });
    }
    // `timeMs` and `powermw` have no separator.
    let mut endings = names.iter().filter_map(|name| last.strip_prefix(name)).chain([last]);
    Some(Column { index, scale: Some(endings.find_map(|word| scale_of(word, units))?) })
}

fn candidates(header: &StringRecord, names: &[&str], units: Units) -> Vec<Column> {
    let columns = header.iter().enumerate();
    columns.filter_map(|(index, heading)| as_column(index, heading, names, units)).collect()
}

/// The only column, or else the only one whose heading has a preferred word.
fn single(found: &[Column], header: &StringRecord, preferred: &[&str]) -> Option<Column> {
    let best = Vec::from_iter(found.iter().filter(|it| has_any(&header[it.index], preferred)));
    match (found, &best[..]) {
        ([only], _) | (_, &[only]) => Some(*only),
        _ => None,
    }
}

fn listed(header: &StringRecord) -> String {
    Vec::from_iter(header.iter().map(|heading| format!("`{heading}`"))).join(", ")
}

fn time_column(header: &StringRecord) -> Chosen<Column> {
    let mut found = candidates(header, &TIME_NAMES, SECONDS);
    // `MB/s` is a rate, and `Power min` is no time.
    found.retain(|column| {
        let heading = &header[column.index];
        has_any(heading, &TIME_NAMES) || !heading.contains('/') && !has_any(heading, &POWER_NAMES)
    });
    single(&found, header, &TIME_NAMES).ok_or_else(|| {
        format!(
            "the header needs exactly one column of time, and has {}; name it as in `time_s` or \
             `time_ms`, or choose it, as in --power-columns time=1:ms",
            listed(header)
        )
    })
}

fn is_current(heading: &str) -> bool {
    let ends_so = words(heading).last().is_some_and(|last| last == "i" || last == "a");
    (ends_so || has_any(heading, &CURRENT_WORDS)) && as_column(0, heading, &[], WATTS).is_none()
}

const CURRENT_REMEDY: &str = "a current is no power without its voltage, so give that, as in \
                              --power-columns current=2:A,voltage=12V";

fn power_column(header: &StringRecord) -> Chosen<Column> {
    let mut found = candidates(header, &POWER_NAMES, WATTS);
    found.retain(|column| {
        let heading = &header[column.index];
        let is_other = has_any(heading, &CURRENT_WORDS[1..]) || has_any(heading, &OTHER_QUANTITIES);
        !has_any(heading, &EXTREMES) && (column.scale.is_some() || !is_other)
    });
    single(&found, header, &TOTALS).ok_or_else(|| {
        let remedy = match found.len() {
            0 if header.iter().any(is_current) => CURRENT_REMEDY,
            0 => "name it as in `watts` or `power_mw`, or choose it, as in --power-columns power=2:mW",
            _ => "choose one, or add several, as in --power-columns power=2+3",
        };
        format!("the header needs exactly one column of power, and has {}; {remedy}", listed(header))
    })
}

/// Whether a comment above the rows, which have `width` cells, is their header.
pub fn is_header(comment: &StringRecord, width: usize) -> bool {
    let has_time = time_column(comment).is_ok();
    let needs_names = has_time || width > 2 || comment.iter().any(is_current);
    comment.len() == width && needs_names || has_time && power_column(comment).is_ok()
}

/// Refuses a log with no header, if the text above its rows says that they are not watts.
pub fn check_title(title: &str) -> Chosen<()> {
    if words(title).iter().any(|word| scale_of(word, WATTS).is_some()) {
        Ok(())
    } else if has_any(title, &CURRENT_WORDS) || title.contains("(A)") || title.contains("[A]") {
        Err(format!("the rows seem to be a current; {CURRENT_REMEDY}. For watts, pass power=2:W"))
    } else {
        Ok(())
    }
}

/// The value of `--power-columns`. What it leaves out comes from the header.
#[derive(Default)]
pub struct Choice<'a> {
    time: Option<&'a str>,
    power: Option<&'a str>,
    current: Option<&'a str>,
    voltage: Option<&'a str>,
}

impl<'a> Choice<'a> {
    pub fn parse(list: &'a str) -> Chosen<Self> {
        let mut choice = Self::default();
        for item in list.split(',').filter(|item| !item.trim().is_empty()) {
            let (role, column) = item.split_once('=').unwrap_or(("", ""));
            let place = match role.trim().to_lowercase().as_str() {
                "time" => &mut choice.time,
                "power" => &mut choice.power,
                "current" => &mut choice.current,
                "voltage" => &mut choice.voltage,
                _ => {
                    return Err(format!(
                        "--power-columns `{item}`: write time=, power=, current= or voltage=, \
                         and then the column's name or number"
                    ));
                }
            };
            if place.replace(column.trim()).is_some() {
                return Err(format!("--power-columns gives `{role}` twice; keep one"));
            }
        }
        Ok(choice)
    }

    pub fn gives_power(&self) -> bool {
        self.power.or(self.current).is_some()
    }

    /// `width` is the number of cells in the first row.
    pub fn columns(&self, header: Option<&StringRecord>, width: usize) -> Chosen<Columns> {
        let table = Table { header, width: header.map_or(width, StringRecord::len) };
        let time = match (self.time, header) {
            (Some(text), _) => table.column(text, &TIME_NAMES, SECONDS)?,
            (None, Some(header)) => time_column(header)?,
            (None, None) => Column { index: 0, scale: None },
        };
        let power = match (self.power, self.current, self.voltage, header) {
            (None, None, None, Some(header)) => Power::Sum(vec![power_column(header)?]),
            (None, None, None, None) => Power::Sum(vec![Column { index: 1, scale: None }]),
            (Some(text), None, None, _) => Power::Sum(table.power_columns(text)?),
            (None, Some(current), Some(voltage), _) => Power::Product {
                current: table.column_with_unit(current, AMPERES)?,
                voltage: table.voltage(voltage)?,
            },
            _ => return Err("--power-columns needs power=, or both current= and voltage=".into()),
        };
        let is_named = header.is_some() || self.gives_power();
        Ok(Columns { time, power, width: if is_named { table.width } else { 2 }, is_named })
    }
}

struct Table<'a> {
    header: Option<&'a StringRecord>,
    width: usize,
}

impl Table<'_> {
    fn index_of(&self, name: &str) -> Option<usize> {
        let number = name.trim().parse().ok().filter(|number| (1..=self.width).contains(number));
        let named = || self.header?.iter().position(|heading| words(heading) == words(name));
        number.map(|number: usize| number - 1).or_else(named)
    }

    fn heading(&self, index: usize) -> &str {
        self.header.and_then(|header| header.get(index)).unwrap_or_default()
    }

    /// `text` is a heading or a number, and may end with a unit, as in `2:mW`.
    fn column(&self, text: &str, names: &[&str], units: Units) -> Chosen<Column> {
        if let Some((name, unit)) = text.rsplit_once(':')
            && let Some(index) = self.index_of(name)
        {
            let Some(scale) = scale_of(&words(unit).concat(), units) else {
                let known = Vec::from_iter(units.iter().map(|(unit, _)| *unit)).join(", ");
                return Err(format!("--power-columns `{text}`: use one of the units {known}"));
            };
            return Ok(Column { index, scale: Some(scale) });
        }
        let Some(index) = self.index_of(text) else {
            let names = self.header.map_or(String::new(), |it| format!(" ({})", listed(it)));
            let width = self.width;
            return Err(format!(
                "--power-columns `{text}`: no such column; the file has 1 to {width}{names}"
            ));
        };
        let scale = as_column(index, self.heading(index), names, units).and_then(|it| it.scale);
        Ok(Column { index, scale })
    }

    fn column_with_unit(&self, text: &str, units: Units) -> Chosen<Column> {
        let column = self.column(text, &[], units)?;
        if column.scale.is_none() {
            let unit = units[0].0.to_uppercase();
            return Err(format!("--power-columns `{text}`: add its unit, as in {text}:{unit}"));
        }
        Ok(column)
    }

    fn power_columns(&self, text: &str) -> Chosen<Vec<Column>> {
        // A heading may itself hold a `+`, as in `+12V power`.
        let columns = match self.column(text, &POWER_NAMES, WATTS) {
            Ok(column) => vec![column],
            Err(_) => {
                let parts = text.split('+').filter(|part| !part.trim().is_empty());
                parts.map(|part| self.column(part, &POWER_NAMES, WATTS)).collect::<Chosen<_>>()?
            }
        };
        if columns.is_empty() {
            return Err("--power-columns: give power= the column's name or number".into());
        }
        match columns.iter().find(|it| it.scale.is_none() && is_current(self.heading(it.index))) {
            Some(column) => {
                Err(format!("`{}` is a current; {CURRENT_REMEDY}", self.heading(column.index)))
            }
            None => Ok(columns),
        }
    }

    fn voltage(&self, text: &str) -> Chosen<Voltage> {
        let volts = text.strip_suffix(['V', 'v']).and_then(|number| number.trim().parse().ok());
        match volts.filter(|volts: &f64| volts.is_finite() && *volts > 0.0) {
            Some(volts) => Ok(Voltage::Fixed { volts }),
            None => self.column_with_unit(text, VOLTS).map(Voltage::Column),
        }
    }
}
