//! Writes eBPF instructions (Documentation/bpf/standardization/instruction-set.rst).

use std::os::fd::AsRawFd;

use super::Map;

/// R0 holds a helper's result, and R1 to R5 its arguments. A call keeps R6 to R9.
#[derive(Clone, Copy)]
pub enum Reg {
    R0,
    R1,
    R2,
    R3,
    R4,
    R6 = 6,
    R7,
    R8,
    R9,
    /// The end of the stack.
    R10,
}

#[derive(Clone, Copy)]
pub enum Operand {
    Reg(Reg),
    Number(i32),
}

impl From<Reg> for Operand {
    fn from(reg: Reg) -> Self {
        Self::Reg(reg)
    }
}

impl From<i32> for Operand {
    fn from(number: i32) -> Self {
        Self::Number(number)
    }
}

#[derive(Clone, Copy)]
pub enum Alu {
    Add = 0x00,
    Subtract = 0x10,
    Multiply = 0x20,
    Or = 0x40,
    And = 0x50,
    ShiftLeft = 0x60,
    ShiftRight = 0x70,
    Move = 0xb0,
}

/// Only `Negative` takes its operands as signed.
#[derive(Clone, Copy)]
pub enum Test {
    Equal = 0x10,
    Above = 0x20,
    AtLeast = 0x30,
    SharesBit = 0x40,
    Differs = 0x50,
    Below = 0xa0,
    AtMost = 0xb0,
    /// With the operand 0.
    Negative = 0xc0,
}

#[derive(Clone, Copy)]
pub enum Helper {
    NowNs = 5,
    ThreadId = 14,
    ReadUser = 112,
    ReadKernel = 113,
    ReadUserText = 114,
    ReadKernelText = 115,
    RingOutput = 130,
    TaskStorage = 156,
    CurrentTask = 158,
}

#[derive(Clone, Copy)]
pub struct Label(usize);

const ALU64: u8 = 0x07;
const JUMP: u8 = 0x05;
const FROM_REGISTER: u8 = 0x08;
const LOAD_WIDE: u8 = 0x18;
const SOURCE_IS_MAP: u8 = 1;
const SOURCE_IS_MAP_VALUE: u8 = 2;

#[derive(Default)]
pub struct Code {
    instructions: Vec<u64>,
    /// The instruction that each label stands before.
    places: Vec<usize>,
    jumps: Vec<(usize, Label)>,
}

fn size_bits(bytes: u32) -> u8 {
    match bytes {
        1 => 0x10,
        2 => 0x08,
        4 => 0x00,
        _ => 0x18,
    }
}

impl Code {
    fn push(&mut self, opcode: u8, to: u8, from: u8, offset: i32, number: i32) {
        let offset = i16::try_from(offset).expect("kernel structures are shorter than 32 KiB");
        let registers = u64::from(to | from << 4);
        let numbers = u64::from(offset as u16) << 16 | u64::from(number as u32) << 32;
        self.instructions.push(u64::from(opcode) | registers << 8 | numbers);
    }

    fn push_with(&mut self, opcode: u8, to: Reg, operand: Operand) {
        match operand {
            Operand::Reg(from) => self.push(opcode | FROM_REGISTER, to as u8, from as u8, 0, 0),
            Operand::Number(number) => self.push(opcode, to as u8, 0, 0, number),
        }
    }

    pub fn alu(&mut self, operation: Alu, to: Reg, operand: impl Into<Operand>) {
        self.push_with(ALU64 | operation as u8, to, operand.into());
    }

    pub fn set(&mut self, to: Reg, operand: impl Into<Operand>) {
        self.alu(Alu::Move, to, operand);
    }

    pub fn set_address(&mut self, to: Reg, base: Reg, offset: i32) {
        self.set(to, base);
        self.alu(Alu::Add, to, offset);
    }

    pub fn keep_low_half(&mut self, reg: Reg) {
        self.alu(Alu::ShiftLeft, reg, 32);
        self.alu(Alu::ShiftRight, reg, 32);
    }

    fn push_wide(&mut self, to: Reg, source: u8, value: u64) {
        self.push(LOAD_WIDE, to as u8, source, 0, value as i32);
        self.push(0, 0, 0, 0, (value >> 32) as i32);
    }

    pub fn set_wide(&mut self, to: Reg, value: u64) {
        self.push_wide(to, 0, value);
    }

    pub fn set_map(&mut self, to: Reg, map: &Map) {
        self.push_wide(to, SOURCE_IS_MAP, map.as_raw_fd() as u64);
    }

    /// The address of the only value of an array.
    pub fn set_map_value(&mut self, to: Reg, map: &Map) {
        self.push_wide(to, SOURCE_IS_MAP_VALUE, map.as_raw_fd() as u64);
    }

    pub fn load(&mut self, to: Reg, base: Reg, offset: i32, bytes: u32) {
        self.push(0x61 | size_bits(bytes), to as u8, base as u8, offset, 0);
    }

    /// Stores eight bytes.
    pub fn store(&mut self, base: Reg, offset: i32, operand: impl Into<Operand>) {
        match operand.into() {
            Operand::Reg(from) => self.push(0x7b, base as u8, from as u8, offset, 0),
            Operand::Number(number) => self.push(0x7a, base as u8, 0, offset, number),
        }
    }

    pub fn add_atomically(&mut self, base: Reg, offset: i32, from: Reg) {
        self.push(0xdb, base as u8, from as u8, offset, 0);
    }

    pub fn call(&mut self, helper: Helper) {
        self.push(JUMP | 0x80, 0, 0, 0, helper as i32);
    }

    pub fn label(&mut self) -> Label {
        self.places.push(usize::MAX);
        Label(self.places.len() - 1)
    }

    pub fn place(&mut self, label: Label) {
        self.places[label.0] = self.instructions.len();
    }

    pub fn jump_if(&mut self, reg: Reg, test: Test, operand: impl Into<Operand>, to: Label) {
        self.jumps.push((self.instructions.len(), to));
        self.push_with(JUMP | test as u8, reg, operand.into());
    }

    pub fn jump(&mut self, to: Label) {
        self.jumps.push((self.instructions.len(), to));
        self.push(JUMP, 0, 0, 0, 0);
    }

    /// Ends the program, and fills in its jumps.
    pub fn finish(mut self) -> Vec<u64> {
        self.set(Reg::R0, 0);
        self.push(JUMP | 0x90, 0, 0, 0, 0);
        for (at, label) in self.jumps {
            let distance = self.places[label.0] as i64 - at as i64 - 1;
            let distance = i16::try_from(distance).expect("every label is placed, and near");
            self.instructions[at] |= u64::from(distance as u16) << 16;
        }
        self.instructions
    }
}
