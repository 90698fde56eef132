//! Python's pickle format, read as plain data. A call is recorded, never made.
//!
//! Objects lie in one list and refer to each other by index, so a shared object is never copied,
//! and neither a cycle nor deep nesting makes reading or dropping them recurse.

use std::collections::HashMap;
use std::io::{self, BufRead, Read, Take};

/// A tensor takes about 30 operations and 150 bytes.
const MAX_OPERATIONS: usize = 1 << 22;
const MAX_BYTES: u64 = 1 << 27;

/// What is wrong with a file.
pub(super) type Fault = String;

#[derive(Clone, Copy)]
pub(super) struct Id(usize);

pub(super) enum Object {
    Bool(bool),
    Int(i128),
    Float(f64),
    Text(String),
    /// A tuple or a list.
    Sequence(Vec<Id>),
    Dict(Vec<(Id, Id)>),
    /// A class or a function, as `module.name`.
    Global(String),
    /// The callee and the sequence of its arguments.
    Call(Id, Id),
    /// Names something that is stored outside the pickle.
    Persistent(Id),
    /// Of no use to us: None, bytes, a set.
    Inert,
}

pub(super) struct Pickle {
    objects: Vec<Object>,
    /// What an instance of a class was given to restore itself from, by its index.
    states: HashMap<usize, Id>,
    pub(super) root: Id,
}

impl Pickle {
    /// Reads one pickle, and leaves `input` just past it.
    pub(super) fn read(input: impl BufRead) -> Result<Self, Fault> {
        let mut machine = Machine {
            input: input.take(MAX_BYTES),
            objects: Vec::new(),
            stack: Vec::new(),
            marks: Vec::new(),
            memo: HashMap::new(),
            states: HashMap::new(),
        };
        for _ in 0..MAX_OPERATIONS {
            match machine.array()? {
                [b'.'] => {
                    let root = machine.pop()?;
                    return Ok(Self { root, objects: machine.objects, states: machine.states });
                }
                [opcode] => machine.step(opcode)?,
            }
        }
        Err(format!("its pickle has more than {MAX_OPERATIONS} operations"))
    }

    pub(super) fn objects(&self) -> impl Iterator<Item = &Object> {
        self.objects.iter()
    }

    pub(super) fn get(&self, id: Id) -> &Object {
        &self.objects[id.0]
    }

    pub(super) fn text(&self, id: Id) -> Option<&str> {
        if let Object::Text(text) = self.get(id) { Some(text) } else { None }
    }

    pub(super) fn global(&self, id: Id) -> Option<&str> {
        if let Object::Global(name) = self.get(id) { Some(name) } else { None }
    }

    pub(super) fn sequence(&self, id: Id) -> Option<&[Id]> {
        if let Object::Sequence(items) = self.get(id) { Some(items) } else { None }
    }

    pub(super) fn dict(&self, id: Id) -> Option<&[(Id, Id)]> {
        if let Object::Dict(items) = self.get(id) { Some(items) } else { None }
    }

    pub(super) fn int<T: TryFrom<i128>>(&self, id: Id) -> Option<T> {
        match *self.get(id) {
            Object::Bool(value) => i128::from(value).try_into().ok(),
            Object::Int(value) => value.try_into().ok(),
            _ => None,
        }
    }

    pub(super) fn state(&self, id: Id) -> Option<Id> {
        self.states.get(&id.0).copied()
    }

    /// The value that a dict has for a string.
    pub(super) fn field(&self, dict: Id, key: &str) -> Option<Id> {
        self.dict(dict)?.iter().rfind(|item| self.text(item.0) == Some(key)).map(|item| item.1)
    }
}

/// Classes that are filled as a dict is. The last is Lightning's.
const DICTS: [&str; 3] = ["collections.OrderedDict", "collections.defaultdict", ".AttributeDict"];
const MALFORMED: &str = "its pickle is malformed";

struct Machine<R> {
    input: Take<R>,
    objects: Vec<Object>,
    stack: Vec<Id>,
    /// Heights of the stack.
    marks: Vec<usize>,
    memo: HashMap<u64, Id>,
    states: HashMap<usize, Id>,
}

impl<R: BufRead> Machine<R> {
    /// The binary operations of protocols 2 to 5, named as in Python's `pickletools`.
    fn step(&mut self, opcode: u8) -> Result<(), Fault> {
        let object = match opcode {
            0x80 => return self.number(1).map(drop),            // PROTO
            0x95 => return self.number(8).map(drop),            // FRAME
            b'0' => return self.pop().map(drop),                // POP
            b'b' => return self.build(),                        // BUILD
            b'1' | 0x90 => return self.pop_to_mark().map(drop), // POP_MARK, ADDITEMS
            b'(' => {
                self.marks.push(self.stack.len()); // MARK
                return Ok(());
            }
            b'q' => return self.number(1).and_then(|key| self.put(key)), // BINPUT
            b'r' => return self.number(4).and_then(|key| self.put(key)), // LONG_BINPUT
            0x94 => return self.put(self.memo.len() as u64),             // MEMOIZE
            b'h' => return self.number(1).and_then(|key| self.recall(key)), // BINGET
            b'j' => return self.number(4).and_then(|key| self.recall(key)), // LONG_BINGET
            b'a' => return self.pop_last(1).and_then(|items| self.extend(items)), // APPEND
            b's' => return self.pop_last(2).and_then(|items| self.extend(items)), // SETITEM
            // APPENDS, SETITEMS
            b'e' | b'u' => return self.pop_to_mark().and_then(|items| self.extend(items)),

            0x88 => Object::Bool(true),                  // NEWTRUE
            0x89 => Object::Bool(false),                 // NEWFALSE
            b'K' => Object::Int(self.number(1)?.into()), // BININT1
            b'M' => Object::Int(self.number(2)?.into()), // BININT2
            b'J' => Object::Int(i32::from_le_bytes(self.array()?).into()), // BININT
            b'G' => Object::Float(f64::from_be_bytes(self.array()?)), // BINFLOAT
            0x8a => long(self.counted(1)?),              // LONG1
            0x8b => long(self.counted(4)?),              // LONG4
            0x8c | b'U' => text(self.counted(1)?),       // SHORT_BINUNICODE, SHORT_BINSTRING
            b'X' | b'T' => text(self.counted(4)?),       // BINUNICODE, BINSTRING
            b')' | b']' => Object::Sequence(Vec::new()), // EMPTY_TUPLE, EMPTY_LIST
            0x85..=0x87 => Object::Sequence(self.pop_last(usize::from(opcode) - 0x84)?), // TUPLE1-3
            b't' => Object::Sequence(self.pop_to_mark()?), // TUPLE
            b'}' => Object::Dict(Vec::new()),            // EMPTY_DICT
            b'Q' => Object::Persistent(self.pop()?),     // BINPERSID
            b'c' => Object::Global(format!("{}.{}", self.line()?, self.line()?)), // GLOBAL
            0x93 => self.stack_global()?,                // STACK_GLOBAL
            b'R' | 0x81 => self.call()?,                 // REDUCE, NEWOBJ

            b'N' | 0x8f => Object::Inert,        // NONE, EMPTY_SET
            b'C' => self.counted(1).map(inert)?, // SHORT_BINBYTES
            b'B' => self.counted(4).map(inert)?, // BINBYTES
            0x8e | 0x96 => self.counted(8).map(inert)?, // BINBYTES8, BYTEARRAY8
            0x91 => self.pop_to_mark().map(inert)?, // FROZENSET
            0x92 => self.pop_last(3).map(inert)?, // NEWOBJ_EX
            _ => return Err(format!("its pickle has the unsupported operation {opcode:#04x}")),
        };
        self.stack.push(Id(self.objects.len()));
        self.objects.push(object);
        Ok(())
    }

    fn call(&mut self) -> Result<Object, Fault> {
        let (arguments, callee) = (self.pop()?, self.pop()?);
        let is_dict = matches!(&self.objects[callee.0], Object::Global(name)
            if DICTS.iter().any(|class| name.ends_with(class)));
        if !is_dict {
            return Ok(Object::Call(callee, arguments));
        }
        // Python 2 passes a list of the items. Taking it keeps a pickle from copying it at will.
        let list = match &self.objects[arguments.0] {
            Object::Sequence(arguments) => arguments.first().copied(),
            _ => None,
        };
        let items = match list.map(|list| &mut self.objects[list.0]) {
            Some(Object::Sequence(items)) => std::mem::take(items),
            _ => Vec::new(),
        };
        let pair = |item: Id| match &self.objects[item.0] {
            Object::Sequence(pair) if pair.len() == 2 => Ok((pair[0], pair[1])),
            _ => Err(MALFORMED.into()),
        };
        items.into_iter().map(pair).collect::<Result<_, _>>().map(Object::Dict)
    }

    fn build(&mut self) -> Result<(), Fault> {
        let state = self.pop()?;
        self.states.insert(self.stack.last().ok_or(MALFORMED)?.0, state);
        Ok(())
    }

    fn stack_global(&mut self) -> Result<Object, Fault> {
        let (name, module) = (self.pop()?, self.pop()?);
        match (&self.objects[module.0], &self.objects[name.0]) {
            // Long names could be recalled and copied without end, and none is one that we know.
            (Object::Text(module), Object::Text(name)) if module.len() + name.len() < 64 => {
                Ok(Object::Global(format!("{module}.{name}")))
            }
            _ => Ok(Object::Inert),
        }
    }

    /// Adds to the container on top of the stack. An unknown class stays empty.
    fn extend(&mut self, items: Vec<Id>) -> Result<(), Fault> {
        let container = self.stack.last().ok_or(MALFORMED)?;
        match (&mut self.objects[container.0], items.as_chunks()) {
            (Object::Sequence(own), _) => own.extend(&items),
            (Object::Dict(own), (pairs, [])) => own.extend(pairs.iter().map(|&[k, v]| (k, v))),
            (Object::Dict(_), _) => return Err(MALFORMED.into()),
            _ => {}
        }
        Ok(())
    }

    fn put(&mut self, key: u64) -> Result<(), Fault> {
        self.memo.insert(key, *self.stack.last().ok_or(MALFORMED)?);
        Ok(())
    }

    fn recall(&mut self, key: u64) -> Result<(), Fault> {
        self.stack.push(*self.memo.get(&key).ok_or(MALFORMED)?);
        Ok(())
    }

    fn pop(&mut self) -> Result<Id, Fault> {
        Ok(self.stack.pop().ok_or(MALFORMED)?)
    }

    fn pop_last(&mut self, count: usize) -> Result<Vec<Id>, Fault> {
        Ok(self.stack.split_off(self.stack.len().checked_sub(count).ok_or(MALFORMED)?))
    }

    fn pop_to_mark(&mut self) -> Result<Vec<Id>, Fault> {
        let count = self.marks.pop().and_then(|mark| self.stack.len().checked_sub(mark));
        self.pop_last(count.ok_or(MALFORMED)?)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map_err(|error| self.fault(error))?;
        Ok(bytes)
    }

    /// An unsigned number of `width` bytes.
    fn number(&mut self, width: usize) -> Result<u64, Fault> {
        let mut bytes = [0; 8];
        self.input.read_exact(&mut bytes[..width]).map_err(|error| self.fault(error))?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// Bytes that follow their count. Memory grows with those that exist, not with the claim.
    fn counted(&mut self, width: usize) -> Result<Vec<u8>, Fault> {
        let (count, mut bytes) = (self.number(width)?, Vec::new());
        match (&mut self.input).take(count).read_to_end(&mut bytes) {
            Ok(read) if read as u64 == count => Ok(bytes),
            Ok(_) => Err(self.fault(io::ErrorKind::UnexpectedEof.into())),
            Err(error) => Err(self.fault(error)),
        }
    }

    fn line(&mut self) -> Result<String, Fault> {
        let mut line = Vec::new();
        self.input.read_until(b'\n', &mut line).map_err(|error| self.fault(error))?;
        Ok(String::from_utf8_lossy(line.trim_ascii_end()).into())
    }

    fn fault(&self, error: io::Error) -> Fault {
        match error.kind() {
            _ if self.input.limit() == 0 => format!("its pickle has more than {MAX_BYTES} bytes"),
            io::ErrorKind::UnexpectedEof => "its pickle is cut short".into(),
            _ => error.to_string(),
        }
    }
}

fn inert<T>(_: T) -> Object {
    Object::Inert
}

fn text(bytes: Vec<u8>) -> Object {
    String::from_utf8(bytes).map_or(Object::Inert, Object::Text)
}

/// A little-endian number in two's complement.
fn long(bytes: Vec<u8>) -> Object {
    let mut wide = [if bytes.last() >= Some(&0x80) { 0xff } else { 0 }; 16];
    let Some(low) = wide.get_mut(..bytes.len()) else { return Object::Inert };
    low.copy_from_slice(&bytes);
    Object::Int(i128::from_le_bytes(wide))
}
