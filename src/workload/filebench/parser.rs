//! The statements of a `.f` file, with their variables still in them.

use std::collections::BTreeMap;

use super::model::Quit;
use super::tokens::{Token, fault, split};
use crate::base::error::{Error, Result};
use crate::base::warning::Warning;

/// Commands that only print, or that prepare a real run.
const IGNORED: [&str; 11] = [
    "echo",
    "usage",
    "debug",
    "enable",
    "list",
    "stats",
    "version",
    "log",
    "vars",
    "warmup",
    "nousestats",
];
const MAX_NESTING: usize = 16;

#[derive(Debug, Clone)]
pub enum Value {
    /// A number, a name, a string or a `$variable`.
    Word(String),
    /// Two values with one of `+ - * /` between them.
    Formula(Box<Value>, char, Box<Value>),
    /// `randvar(…)` or `cvar(…)`.
    Random(Attributes),
    Table(Vec<[Value; 3]>),
}

#[derive(Debug, Clone, Default)]
pub struct Attributes {
    pub line: usize,
    /// A name with no value is `true`.
    pub values: Vec<(String, Value)>,
}

impl Attributes {
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.values.iter().rfind(|(key, _)| key == name).map(|(_, value)| value)
    }
}

/// A flowop, a thread or a process, and what its braces hold.
#[derive(Debug, Clone)]
pub struct Block {
    pub kind: String,
    pub attributes: Attributes,
    pub inner: Vec<Block>,
}

#[derive(Debug, Default)]
pub struct File {
    /// By name, with the `$`.
    pub variables: BTreeMap<String, Value>,
    pub sets: Vec<Block>,
    pub composites: Vec<Block>,
    pub processes: Vec<Block>,
    pub event_generator: Attributes,
    pub quit: Quit,
    /// The commands that let the threads work: one `run`, or the `sleep`s after `create processes`.
    /// Each has its seconds as the attribute `seconds`.
    pub waits: Vec<Attributes>,
    pub warnings: Vec<Warning>,
}

impl File {
    fn ignore(&mut self, line: usize, message: &str) {
        self.warnings.push(Warning::new("filebench-ignored", format!("line {line}: {message}")));
    }
}

pub fn parse(text: &str) -> Result<File> {
    let mut parser =
        Parser { tokens: split(text), next: 0, nesting: 0, has_processes: false, idle_sleep: None };
    let mut file = File::default();
    while parser.next < parser.tokens.len() {
        parser.statement(&mut file)?;
    }
    if let Some(line) = parser.idle_sleep.filter(|_| file.waits.is_empty()) {
        file.ignore(line, "no process is running during this `sleep`, so the default time is used; put `create processes` before it, or use `run`");
    }
    Ok(file)
}

struct Parser {
    tokens: Vec<Token>,
    next: usize,
    nesting: usize,
    /// Between `create processes` and `shutdown`.
    has_processes: bool,
    /// The line of a `sleep` outside that time.
    idle_sleep: Option<usize>,
}

impl Parser {
    fn peek(&self) -> &str {
        self.tokens.get(self.next).map_or("", |token| &token.text)
    }

    /// The line of the token that was taken last.
    fn line(&self) -> usize {
        self.tokens[self.next.saturating_sub(1)].line
    }

    fn is_on_same_line(&self) -> bool {
        self.tokens.get(self.next).is_some_and(|token| token.line == self.line())
    }

    fn unexpected(&self, wanted: &str) -> Error {
        match self.tokens.get(self.next) {
            Some(Token { text, line }) => {
                fault(*line, format!("expected {wanted}, and found `{text}`; correct it"))
            }
            None => {
                fault(self.line(), format!("expected {wanted}, but the file ends; complete it"))
            }
        }
    }

    fn takes(&mut self, text: &str) -> bool {
        let is_there = self.peek() == text;
        self.next += usize::from(is_there);
        is_there
    }

    fn expect(&mut self, text: &str) -> Result<()> {
        if self.takes(text) { Ok(()) } else { Err(self.unexpected(&format!("`{text}`"))) }
    }

    fn word(&mut self, wanted: &str) -> Result<String> {
        if ["", ",", "=", "{", "}", "(", ")", "*"].contains(&self.peek()) {
            return Err(self.unexpected(wanted));
        }
        self.next += 1;
        Ok(self.tokens[self.next - 1].text.trim_start_matches('"').into())
    }

    fn skip_line(&mut self) {
        while self.is_on_same_line() {
            self.next += 1;
        }
    }

    fn statement(&mut self, file: &mut File) -> Result<()> {
        match self.word("a command")?.as_str() {
            "set" => self.set(file)?,
            "define" => self.define(file)?,
            "eventgen" if !file.waits.is_empty() => {
                file.ignore(self.line(), "the rate cannot change during a run, so the earlier one stays; give each rate a file of its own");
                self.skip_line();
            }
            "eventgen" => file.event_generator = self.attributes()?,
            "run" => self.run(file)?,
            "psrun" => {
                // Its first number says how often to print.
                self.next += usize::from(self.is_on_same_line());
                self.run(file)?;
            }
            "create" => {
                self.has_processes |= self.peek().starts_with("proc");
                self.skip_line();
            }
            "shutdown" => {
                self.has_processes &= self.peek().starts_with("file");
                self.skip_line();
            }
            "sleep" if self.has_processes => file.waits.push(self.wait()?),
            "sleep" => {
                self.idle_sleep = Some(self.line());
                self.skip_line();
            }
            "system" => {
                file.ignore(
                    self.line(),
                    "`system` is left out, as a workload never runs a command here",
                );
                self.skip_line();
            }
            "quit" | "exit" => self.next = self.tokens.len(),
            command if IGNORED.contains(&command) => self.skip_line(),
            command => {
                return Err(fault(
                    self.line(),
                    format!(
                        "the command `{command}` is not supported; remove it, or correct its name"
                    ),
                ));
            }
        }
        Ok(())
    }

    fn wait(&mut self) -> Result<Attributes> {
        let mut wait = Attributes { line: self.line(), values: Vec::new() };
        if self.is_on_same_line() {
            wait.values.push(("seconds".into(), self.value()?));
        }
        Ok(wait)
    }

    /// Nothing after the first run can change it, so the file ends there.
    fn run(&mut self, file: &mut File) -> Result<()> {
        file.waits = vec![self.wait()?];
        let is_run = |token: &&Token| ["run", "psrun"].contains(&token.text.as_str());
        if let Some(token) = self.tokens[self.next..].iter().find(is_run) {
            file.ignore(token.line, "only the first run is made; give each run a file of its own");
        }
        self.next = self.tokens.len();
        Ok(())
    }

    fn set(&mut self, file: &mut File) -> Result<()> {
        if self.takes("mode") {
            if self.takes("quit") {
                file.quit = match self.peek() {
                    "timeout" => Quit::Timeout,
                    "firstdone" => Quit::FirstDone,
                    "alldone" => Quit::AllDone,
                    _ => return Err(self.unexpected("firstdone, alldone or timeout")),
                };
            }
            self.skip_line();
            return Ok(());
        }
        if !self.peek().starts_with('$') {
            return Err(self.unexpected("a variable such as $size"));
        }
        let name = self.word("a variable")?;
        self.expect("=")?;
        let value = self.value()?;
        // `set $size.mean=4k` changes one attribute of a random variable.
        match name
            .split_once('.')
            .and_then(|(name, key)| Some((file.variables.get_mut(name)?, key)))
        {
            Some((Value::Random(attributes), key)) => attributes.values.push((key.into(), value)),
            _ => drop(file.variables.insert(name, value)),
        }
        Ok(())
    }

    fn define(&mut self, file: &mut File) -> Result<()> {
        let kind = self.word("what is defined")?;
        let attributes = self.attributes()?;
        match (kind.as_str(), attributes.get("name")) {
            ("file" | "fileset", _) => {
                file.sets.push(Block { kind, attributes, inner: Vec::new() })
            }
            ("process", _) => {
                file.processes.push(Block { kind, attributes, inner: self.braces("thread")? })
            }
            ("flowop", _) => {
                file.composites.push(Block { kind, attributes, inner: self.braces("flowop")? })
            }
            ("randvar", Some(Value::Word(name))) => {
                drop(file.variables.insert(name.clone(), Value::Random(attributes.clone())))
            }
            _ => {
                let message = format!(
                    "`define {kind}` is not supported; define a file, fileset, process, flowop or named randvar"
                );
                return Err(fault(attributes.line, message));
            }
        }
        Ok(())
    }

    fn braces(&mut self, keyword: &str) -> Result<Vec<Block>> {
        self.expect("{")?;
        let mut blocks = Vec::new();
        while !self.takes("}") {
            if !self.takes(keyword) {
                return Err(self.unexpected(&format!("`{keyword}` or `}}`")));
            }
            let is_thread = keyword == "thread";
            let kind = if is_thread { keyword.into() } else { self.word("the kind of flowop")? };
            let attributes = self.attributes()?;
            let inner = if is_thread { self.braces("flowop")? } else { Vec::new() };
            blocks.push(Block { kind, attributes, inner });
        }
        Ok(blocks)
    }

    /// A list goes on over lines for as long as there are commas.
    fn attributes(&mut self) -> Result<Attributes> {
        let mut attributes = Attributes { line: self.line(), values: Vec::new() };
        while !["flowop", "{", "}", ")"].contains(&self.peek()) {
            let name = self.word("an attribute")?;
            let value = if self.takes("=") { self.value()? } else { Value::Word("true".into()) };
            attributes.values.push((name, value));
            if !self.takes(",") {
                break;
            }
        }
        Ok(attributes)
    }

    fn value(&mut self) -> Result<Value> {
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return Err(fault(
                self.line(),
                "this value is nested too deeply; give its parts variables",
            ));
        }
        let mut value =
            if self.takes("{") { self.table()? } else { Value::Word(self.word("a value")?) };
        if matches!(&value, Value::Word(word) if word == "randvar" || word == "cvar")
            && self.takes("(")
        {
            value = Value::Random(self.attributes()?);
            self.expect(")")?;
        }
        for _ in 0..MAX_NESTING {
            let Some(sign) = "+-*/".chars().find(|sign| self.takes(&sign.to_string())) else {
                break;
            };
            value = Value::Formula(value.into(), sign, Value::Word(self.word("a value")?).into());
        }
        self.nesting -= 1;
        Ok(value)
    }

    fn table(&mut self) -> Result<Value> {
        let mut rows = Vec::new();
        while !self.takes("}") {
            let mut cell = |before: &str| self.expect(before).and_then(|()| self.value());
            rows.push([cell("{")?, cell(",")?, cell(",")?]);
            self.expect("}")?;
            self.takes(",");
        }
        Ok(Value::Table(rows))
    }
}
