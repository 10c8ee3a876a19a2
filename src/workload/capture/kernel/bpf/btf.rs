//! The running kernel's description of its own types (Documentation/bpf/btf.rst).

use std::collections::HashMap;
use std::io;

const PATH: &str = "/sys/kernel/btf/vmlinux";

const POINTER: u32 = 2;
const ARRAY: u32 = 3;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
const TYPEDEF: u32 = 8;
/// `typedef`, `volatile`, `const`, `restrict` and a type's tag only rename another type.
const RENAMING: [u32; 5] = [TYPEDEF, 9, 10, 11, 18];

#[derive(Debug, Clone, Copy, Default)]
pub struct Field {
    pub offset: i32,
    pub bytes: u32,
}

/// Its positions count words of four bytes.
#[derive(Clone, Copy, Default)]
struct Type {
    kind: u32,
    members: usize,
    size_or_type: u32,
    members_at: usize,
}

pub struct Btf {
    words: Vec<u32>,
    names: Vec<u8>,
    types: Vec<Type>,
    /// The types of each kind and name. A driver may have a structure with a core one's name.
    ids: HashMap<(u32, Box<[u8]>), Vec<u32>>,
}

impl Btf {
    pub fn of_running_kernel() -> io::Result<Self> {
        Self::parse(&std::fs::read(PATH)?).ok_or_else(|| io::Error::other("its format is unknown"))
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let words = Vec::from_iter(bytes.as_chunks().0.iter().map(|it| u32::from_ne_bytes(*it)));
        let [header_len, types_at, types_len, names_at] = [1, 2, 3, 4].map(|at| words.get(at));
        let start = *header_len? as usize;
        let names = bytes.get(start + *names_at? as usize..)?.to_vec();
        let mut at = (start + *types_at? as usize) / 4;
        let end = at + *types_len? as usize / 4;
        let mut btf = Self { words, names, types: vec![Type::default()], ids: HashMap::new() };
        while at < end {
            let &[name, info, size_or_type] = btf.words.get(at..at + 3)? else { return None };
            let (kind, members) = (info >> 24 & 0x1f, info as usize & 0xffff);
            if matches!(kind, STRUCT | ENUM | TYPEDEF) {
                let key = (kind, btf.name(name).into());
                btf.ids.entry(key).or_default().push(btf.types.len() as u32);
            }
            btf.types.push(Type { kind, members, size_or_type, members_at: at + 3 });
            at += 3 + match kind {
                1 | 14 | 17 => 1,
                ARRAY => 3,
                STRUCT | UNION | 15 | 19 => 3 * members,
                ENUM | 13 => 2 * members,
                20.. => return None,
                _ => 0,
            };
        }
        Some(btf)
    }

    fn name(&self, at: u32) -> &[u8] {
        let rest = self.names.get(at as usize..).unwrap_or_default();
        &rest[..memchr::memchr(0, rest).unwrap_or(0)]
    }

    fn ids_of(&self, kind: u32, name: &str) -> &[u32] {
        self.ids.get(&(kind, name.as_bytes().into())).map_or(&[], Vec::as_slice)
    }

    fn real_type(&self, mut id: u32) -> Type {
        while RENAMING.contains(&self.types[id as usize].kind) {
            id = self.types[id as usize].size_or_type;
        }
        self.types[id as usize]
    }

    /// What a program gives to be attached to a tracepoint.
    pub fn tracepoint(&self, name: &str) -> Option<u32> {
        self.ids_of(TYPEDEF, &format!("btf_trace_{name}")).first().copied()
    }

    /// `path` is a structure and its members, such as `file.f_path.dentry`.
    pub fn field(&self, path: &str) -> Option<Field> {
        let (structure, members) = path.split_once('.')?;
        self.ids_of(STRUCT, structure).iter().find_map(|id| {
            let (mut id, mut offset_bits) = (*id, 0);
            for name in members.split('.') {
                let (bits, member) = self.member(id, name.as_bytes())?;
                (id, offset_bits) = (member, offset_bits + bits);
            }
            let found = self.real_type(id);
            let bytes = if found.kind == POINTER { 8 } else { found.size_or_type };
            Some(Field { offset: (offset_bits / 8) as i32, bytes })
        })
    }

    /// Its offset in bits, and its type. It may lie inside a member with no name.
    fn member(&self, id: u32, name: &[u8]) -> Option<(u32, u32)> {
        let outer = Some(self.real_type(id)).filter(|it| matches!(it.kind, STRUCT | UNION))?;
        let members = self.words[outer.members_at..][..3 * outer.members].as_chunks().0;
        members.iter().find_map(|&[name_at, member, place]| {
            let offset_bits = place & 0xff_ffff;
            match self.name(name_at) {
                b"" => self.member(member, name).map(|(bits, id)| (offset_bits + bits, id)),
                found => (found == name).then_some((offset_bits, member)),
            }
        })
    }

    pub fn constant(&self, enumeration: &str, name: &str) -> Option<u32> {
        let found = self.types[*self.ids_of(ENUM, enumeration).first()? as usize];
        let constants: &[[u32; 2]] =
            self.words[found.members_at..][..2 * found.members].as_chunks().0;
        constants.iter().find(|it| self.name(it[0]) == name.as_bytes()).map(|it| it[1])
    }
}
