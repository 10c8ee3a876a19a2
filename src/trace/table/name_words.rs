//! Reads a column's name by its words, whatever its prefix, suffix or separator: `io_start_time_us`,
//! `STARTs`, `ReqSizeBytes`.

use std::sync::LazyLock;

use foldhash::HashSet;

use super::meaning::{LENGTH_UNITS, Meaning, Role, TIME_UNITS, time_unit_ns};
use crate::base::units::SECTOR_BYTES;

/// A longer name is a sentence of a title.
const MAX_WORDS: usize = 6;

const BEGINNING: &str =
    "start started begin arrival arrive arrived issue issued submit submitted queued enqueue init";
const TIME: &str = "time timestamp timestamps stamp ts elapsed clock epoch date when t0";
const ENDING: &str = "end ended finish finished complete completed completion done";
const ADDRESS: &str = "offset off address addr position pos lba slba lbn lsn blkno";
const BLOCK: &str = "sector block blk";
const LENGTH: &str =
    "size sz length len bytes nbytes sectors nsectors nsect nsects blocks nblocks blks nblks nlb";
const COUNT: &str = "count cnt num nr";
const OPERATION: &str = "op operation opcode type rw rwbs direction dir cmd command";
const DEVICE: &str = "device dev disk drive volume vol lun";
const NUMBERING: &str = "id no number num name index idx";
const OF_THE_REQUEST: &str = "io req request transfer xfer";
/// These make a name mean something other than the request's own time, place or size.
const OTHER_MEANING: &str = "latency lat response resp service svc duration delay wait delta inter interarrival gap think \
                             total max min avg mean cache cached queue dump simulated ticks cycles cpu next prev create creation";
/// These say nothing, but let a name without separators be taken apart.
const FILLERS: &str = "in of rel relative abs absolute first logical byte data";

fn is_among(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|known| known == word)
}

/// A set, as the search for a header tries every cell of many rows.
static KNOWN_WORDS: LazyLock<HashSet<&str>> = LazyLock::new(|| {
    let lists = [
        BEGINNING,
        TIME,
        ENDING,
        ADDRESS,
        BLOCK,
        LENGTH,
        COUNT,
        OPERATION,
        DEVICE,
        NUMBERING,
        OF_THE_REQUEST,
        OTHER_MEANING,
        FILLERS,
    ];
    lists.iter().flat_map(|list| list.split_whitespace()).collect()
});

fn is_known(word: &str) -> bool {
    KNOWN_WORDS.contains(word)
}

fn is_unit(word: &str) -> bool {
    is_among(TIME_UNITS, word) || LENGTH_UNITS.iter().any(|(unit, _)| *unit == word)
}

/// Splits `starttimeus` into known words, of which the last may be a unit.
fn known_words(text: &str, most: usize) -> Option<Vec<&str>> {
    if is_known(text) || is_unit(text) {
        return Some(vec![text]);
    }
    let starts = (2..text.len().min(16))
        .rev()
        .filter(|_| most > 1)
        .filter_map(|at| text.split_at_checked(at));
    starts
        .filter(|(first, _)| is_known(first))
        .find_map(|(first, rest)| Some([vec![first], known_words(rest, most - 1)?].concat()))
}

/// Splits `myIOSize` into `my`, `IO` and `Size`.
pub fn humps(text: &str) -> Vec<String> {
    let letters = Vec::from_iter(text.chars());
    let mut humps = vec![String::new()];
    for (index, letter) in letters.iter().enumerate() {
        let is_lower = |at: Option<usize>| {
            at.and_then(|at| letters.get(at)).is_some_and(|it| it.is_lowercase())
        };
        if index > 0
            && letter.is_uppercase()
            && (is_lower(index.checked_sub(1)) || is_lower(Some(index + 1)))
        {
            humps.push(String::new());
        }
        humps.last_mut().expect("there is always one").extend(letter.to_lowercase());
    }
    humps
}

fn words_of(name: &str) -> Vec<String> {
    // A type may follow the name, as in `LBA.I`.
    let name = name
        .rsplit_once('.')
        .filter(|(_, kind)| ["I", "D", "S"].contains(kind))
        .map_or(name, |it| it.0);
    let name = name.replace(['µ', 'μ'], "u");
    let whole = |text: &str| {
        known_words(text, MAX_WORDS)
            .map(|words| Vec::from_iter(words.into_iter().map(String::from)))
    };
    let split = |part: &str| {
        let by_humps = || {
            humps(part).into_iter().flat_map(|hump| whole(&hump).unwrap_or(vec![hump])).collect()
        };
        whole(&part.to_lowercase()).unwrap_or_else(by_humps)
    };
    name.split(|c: char| !c.is_alphanumeric())
        .filter(|part| !part.is_empty())
        .flat_map(split)
        .collect()
}

/// `None` if the words give no role.
pub fn meaning_by_words(name: &str) -> Option<Meaning> {
    let words = Some(name)
        .filter(|name| name.len() <= 64)
        .map(words_of)
        .filter(|it| it.len() <= MAX_WORDS)?;
    let has = |list: &str| words.iter().any(|word| is_among(list, word));
    let has_only =
        |lists: [&str; 2]| words.iter().all(|word| lists.iter().any(|list| is_among(list, word)));
    let time_unit = words
        .iter()
        .rev()
        .find(|word| is_among(TIME_UNITS, word))
        .and_then(|word| time_unit_ns(word));
    let length_unit = words
        .iter()
        .rev()
        .find_map(|word| LENGTH_UNITS.iter().find(|(unit, _)| unit == word))
        .map(|it| it.1);
    let is_size = has(LENGTH) && !has(BEGINNING) || has(COUNT) && (has(BLOCK) || has("byte"));
    let (role, rank) = match () {
        () if has(OTHER_MEANING) => return None,
        () if has(TIME)
            || time_unit.is_some() && (has(BEGINNING) || has(ENDING) || has("t offset")) =>
        {
            (
                Role::Time,
                if has(BEGINNING) {
                    3
                } else if has(ENDING) {
                    1
                } else {
                    2
                },
            )
        }
        // A short unit alone is too doubtful: `sec` may be a sector, and `ms` a latency.
        () if words.len() == 1 && words[0].ends_with("seconds") => (Role::Time, 1),
        () if has(ENDING) => return None,
        () if has(ADDRESS) && !has("count size length len") => {
            (Role::Offset, 1 + u8::from(has(BEGINNING)))
        }
        // A disk or a file has a size of its own.
        () if is_size && (has(OF_THE_REQUEST) || !has(DEVICE) && !has("file")) => {
            (Role::Size, 1 + u8::from(has("req request")))
        }
        () if has(BLOCK) && !has("id type size") || has(BEGINNING) && length_unit.is_some() => {
            (Role::Offset, 1)
        }
        () if has(BEGINNING) => (Role::Time, 2),
        () if has(OPERATION) && !has(COUNT) && !has("id") => (Role::Op, 1),
        () if has(DEVICE) && has_only([DEVICE, NUMBERING]) => (Role::Device, 1),
        () => return None,
    };
    let unit = match role {
        Role::Time => time_unit,
        Role::Offset | Role::Size => {
            length_unit.or(has("nsectors nsect nsects").then_some(SECTOR_BYTES))
        }
        _ => None,
    };
    let in_blocks = unit.is_none()
        && has("lba slba lbn lsn blkno block blk blocks nblocks blks nblks nlb")
        && !has("size");
    Some(Meaning { role, unit, in_blocks, rank })
}
