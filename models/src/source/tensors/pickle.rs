//! Python's pickle format, read as plain data. A call is recorded, never made.
//!
//! Objects lie in one list and refer to each other by index, so a shared object is never copied,
//! and neither a cycle nor deep nesting makes reading or dropping them recurse.

use std::collections::HashMap;
use std::io::{self, BufRead, Read, Take};

/// The most opcodes in a pickle. Describing one tensor takes about 30.
const MAX_OPERATIONS: usize = 1 << 22;
/// The most bytes in a pickle. Describing one tensor takes about 150.
const MAX_BYTES: u64 = 1 << 27;

/// What is wrong with a file, as a clause that an error message puts after the file's name.
pub(super) type FormatFault = String;

/// An object's index in its pickle's list of objects.
#[derive(Clone, Copy)]
pub(super) struct ObjectId(usize);

pub(super) enum PickleObject {
    Bool(bool),
    Int(i128),
    Float(f64),
    Text(String),
    /// A tuple or a list.
    Sequence(Vec<ObjectId>),
    Dict(Vec<(ObjectId, ObjectId)>),
    /// A class or a function, as `module.name`.
    Global(String),
    /// A call that was recorded and not made: the callee, and the sequence of its arguments.
    Call(ObjectId, ObjectId),
    /// A persistent id, which names something that is stored outside the pickle.
    Persistent(ObjectId),
    /// A value that we have no use for, such as `None`, bytes or a set.
    Ignored,
}

pub(super) struct Pickle {
    objects: Vec<PickleObject>,
    /// The state that Python would pass to an instance's `__setstate__`, by the instance's index.
    states: HashMap<usize, ObjectId>,
    pub(super) root: ObjectId,
}

impl Pickle {
    /// Reads one pickle, and leaves `input` just past it.
    pub(super) fn read(input: impl BufRead) -> Result<Self, FormatFault> {
        let mut unpickler = Unpickler {
            input: input.take(MAX_BYTES),
            objects: Vec::new(),
            stack: Vec::new(),
            marks: Vec::new(),
            memo: HashMap::new(),
            states: HashMap::new(),
        };
        for _ in 0..MAX_OPERATIONS {
            match unpickler.array()? {
                [b'.'] => {
                    let root = unpickler.pop()?;
                    return Ok(Self { root, objects: unpickler.objects, states: unpickler.states });
                }
                [opcode] => unpickler.step(opcode)?,
            }
        }
        Err(format!("its pickle has more than {MAX_OPERATIONS} operations"))
    }

    pub(super) fn objects(&self) -> impl Iterator<Item = &PickleObject> {
        self.objects.iter()
    }

    pub(super) fn get(&self, id: ObjectId) -> &PickleObject {
        &self.objects[id.0]
    }

    pub(super) fn text(&self, id: ObjectId) -> Option<&str> {
        if let PickleObject::Text(text) = self.get(id) { Some(text) } else { None }
    }

    pub(super) fn global(&self, id: ObjectId) -> Option<&str> {
        if let PickleObject::Global(name) = self.get(id) { Some(name) } else { None }
    }

    pub(super) fn sequence(&self, id: ObjectId) -> Option<&[ObjectId]> {
        if let PickleObject::Sequence(items) = self.get(id) { Some(items) } else { None }
    }

    pub(super) fn dict(&self, id: ObjectId) -> Option<&[(ObjectId, ObjectId)]> {
        if let PickleObject::Dict(items) = self.get(id) { Some(items) } else { None }
    }

    pub(super) fn int<T: TryFrom<i128>>(&self, id: ObjectId) -> Option<T> {
        match *self.get(id) {
            PickleObject::Bool(value) => i128::from(value).try_into().ok(),
            PickleObject::Int(value) => value.try_into().ok(),
            _ => None,
        }
    }

    pub(super) fn state(&self, id: ObjectId) -> Option<ObjectId> {
        self.states.get(&id.0).copied()
    }

    /// The value of a string key in a dict. As in Python, the last of several entries wins.
    pub(super) fn field(&self, dict: ObjectId, key: &str) -> Option<ObjectId> {
        self.dict(dict)?.iter().rfind(|item| self.text(item.0) == Some(key)).map(|item| item.1)
    }
}

/// The classes whose instances we treat as plain dicts. `AttributeDict` is Lightning's.
const DICT_CLASSES: [&str; 3] =
    ["collections.OrderedDict", "collections.defaultdict", ".AttributeDict"];
const MALFORMED: &str = "its pickle is malformed";

/// The stack machine that a pickle's opcodes drive.
struct Unpickler<R> {
    input: Take<R>,
    objects: Vec<PickleObject>,
    stack: Vec<ObjectId>,
    /// The height of the stack at each MARK opcode that is still open.
    marks: Vec<usize>,
    /// The objects that the pickle has saved to refer to again, by their keys.
    memo: HashMap<u64, ObjectId>,
    states: HashMap<usize, ObjectId>,
}

impl<R: BufRead> Unpickler<R> {
    /// Runs one binary opcode of protocols 2 to 5. The names are those of Python's `pickletools`.
    fn step(&mut self, opcode: u8) -> Result<(), FormatFault> {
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
            b'q' => return self.number(1).and_then(|key| self.memoize(key)), // BINPUT
            b'r' => return self.number(4).and_then(|key| self.memoize(key)), // LONG_BINPUT
            0x94 => return self.memoize(self.memo.len() as u64),             // MEMOIZE
            b'h' => return self.number(1).and_then(|key| self.push_memo(key)), // BINGET
            b'j' => return self.number(4).and_then(|key| self.push_memo(key)), // LONG_BINGET
            b'a' => return self.pop_last(1).and_then(|items| self.extend(items)), // APPEND
            b's' => return self.pop_last(2).and_then(|items| self.extend(items)), // SETITEM
            // APPENDS, SETITEMS
            b'e' | b'u' => return self.pop_to_mark().and_then(|items| self.extend(items)),

            0x88 => PickleObject::Bool(true),  // NEWTRUE
            0x89 => PickleObject::Bool(false), // NEWFALSE
            b'K' => PickleObject::Int(self.number(1)?.into()), // BININT1
            b'M' => PickleObject::Int(self.number(2)?.into()), // BININT2
            b'J' => PickleObject::Int(i32::from_le_bytes(self.array()?).into()), // BININT
            b'G' => PickleObject::Float(f64::from_be_bytes(self.array()?)), // BINFLOAT
            0x8a => long(self.counted(1)?),    // LONG1
            0x8b => long(self.counted(4)?),    // LONG4
            0x8c | b'U' => text(self.counted(1)?), // SHORT_BINUNICODE, SHORT_BINSTRING
            b'X' | b'T' => text(self.counted(4)?), // BINUNICODE, BINSTRING
            b')' | b']' => PickleObject::Sequence(Vec::new()), // EMPTY_TUPLE, EMPTY_LIST
            0x85..=0x87 => PickleObject::Sequence(self.pop_last(usize::from(opcode) - 0x84)?), // TUPLE1-3
            b't' => PickleObject::Sequence(self.pop_to_mark()?), // TUPLE
            b'}' => PickleObject::Dict(Vec::new()),              // EMPTY_DICT
            b'Q' => PickleObject::Persistent(self.pop()?),       // BINPERSID
            b'c' => PickleObject::Global(format!("{}.{}", self.line()?, self.line()?)), // GLOBAL
            0x93 => self.stack_global()?,                        // STACK_GLOBAL
            b'R' | 0x81 => self.call()?,                         // REDUCE, NEWOBJ

            b'N' | 0x8f => PickleObject::Ignored, // NONE, EMPTY_SET
            b'C' => self.counted(1).map(ignored)?, // SHORT_BINBYTES
            b'B' => self.counted(4).map(ignored)?, // BINBYTES
            0x8e | 0x96 => self.counted(8).map(ignored)?, // BINBYTES8, BYTEARRAY8
            0x91 => self.pop_to_mark().map(ignored)?, // FROZENSET
            0x92 => self.pop_last(3).map(ignored)?, // NEWOBJ_EX
            _ => return Err(format!("its pickle has the unsupported operation {opcode:#04x}")),
        };
        self.stack.push(ObjectId(self.objects.len()));
        self.objects.push(object);
        Ok(())
    }

    fn call(&mut self) -> Result<PickleObject, FormatFault> {
        let arguments = self.pop()?;
        let callee = self.pop()?;
        let is_dict = matches!(&self.objects[callee.0], PickleObject::Global(name)
            if DICT_CLASSES.iter().any(|class| name.ends_with(class)));
        if !is_dict {
            return Ok(PickleObject::Call(callee, arguments));
        }
        // Python 2 passes the dict's items as a list. The list is emptied and not copied, so that a
        // small pickle cannot fill the memory by passing it again and again.
        let list = match &self.objects[arguments.0] {
            PickleObject::Sequence(arguments) => arguments.first().copied(),
            _ => None,
        };
        let items = match list.map(|list| &mut self.objects[list.0]) {
            Some(PickleObject::Sequence(items)) => std::mem::take(items),
            _ => Vec::new(),
        };
        let pair = |item: ObjectId| match &self.objects[item.0] {
            PickleObject::Sequence(pair) if pair.len() == 2 => Ok((pair[0], pair[1])),
            _ => Err(MALFORMED.into()),
        };
        items.into_iter().map(pair).collect::<Result<_, _>>().map(PickleObject::Dict)
    }

    fn build(&mut self) -> Result<(), FormatFault> {
        let state = self.pop()?;
        self.states.insert(self.stack.last().ok_or(MALFORMED)?.0, state);
        Ok(())
    }

    fn stack_global(&mut self) -> Result<PickleObject, FormatFault> {
        let name = self.pop()?;
        let module = self.pop()?;
        match (&self.objects[module.0], &self.objects[name.0]) {
            // No class that we know has a long name, and a pickle could fill the memory by having
            // one copied again and again.
            (PickleObject::Text(module), PickleObject::Text(name))
                if module.len() + name.len() < 64 =>
            {
                Ok(PickleObject::Global(format!("{module}.{name}")))
            }
            _ => Ok(PickleObject::Ignored),
        }
    }

    /// Adds items to the list or dict on top of the stack. Any other container drops them.
    fn extend(&mut self, items: Vec<ObjectId>) -> Result<(), FormatFault> {
        let container = self.stack.last().ok_or(MALFORMED)?;
        match (&mut self.objects[container.0], items.as_chunks()) {
            (PickleObject::Sequence(own), _) => own.extend(&items),
            (PickleObject::Dict(own), (pairs, [])) => {
                own.extend(pairs.iter().map(|&[k, v]| (k, v)))
            }
            (PickleObject::Dict(_), _) => return Err(MALFORMED.into()),
            _ => {}
        }
        Ok(())
    }

    fn memoize(&mut self, key: u64) -> Result<(), FormatFault> {
        self.memo.insert(key, *self.stack.last().ok_or(MALFORMED)?);
        Ok(())
    }

    fn push_memo(&mut self, key: u64) -> Result<(), FormatFault> {
        self.stack.push(*self.memo.get(&key).ok_or(MALFORMED)?);
        Ok(())
    }

    fn pop(&mut self) -> Result<ObjectId, FormatFault> {
        Ok(self.stack.pop().ok_or(MALFORMED)?)
    }

    fn pop_last(&mut self, count: usize) -> Result<Vec<ObjectId>, FormatFault> {
        Ok(self.stack.split_off(self.stack.len().checked_sub(count).ok_or(MALFORMED)?))
    }

    fn pop_to_mark(&mut self) -> Result<Vec<ObjectId>, FormatFault> {
        let count = self.marks.pop().and_then(|mark| self.stack.len().checked_sub(mark));
        self.pop_last(count.ok_or(MALFORMED)?)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], FormatFault> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map_err(|error| self.fault(error))?;
        Ok(bytes)
    }

    /// Reads an unsigned little-endian number of `width` bytes.
    fn number(&mut self, width: usize) -> Result<u64, FormatFault> {
        let mut bytes = [0; 8];
        self.input.read_exact(&mut bytes[..width]).map_err(|error| self.fault(error))?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// Reads a length of `width` bytes, and then that many bytes. The buffer grows as they arrive,
    /// so a false length allocates nothing.
    fn counted(&mut self, width: usize) -> Result<Vec<u8>, FormatFault> {
        let count = self.number(width)?;
        let mut bytes = Vec::new();
        match (&mut self.input).take(count).read_to_end(&mut bytes) {
            Ok(read) if read as u64 == count => Ok(bytes),
            Ok(_) => Err(self.fault(io::ErrorKind::UnexpectedEof.into())),
            Err(error) => Err(self.fault(error)),
        }
    }

    fn line(&mut self) -> Result<String, FormatFault> {
        let mut line = Vec::new();
        self.input.read_until(b'\n', &mut line).map_err(|error| self.fault(error))?;
        Ok(String::from_utf8_lossy(line.trim_ascii_end()).into())
    }

    fn fault(&self, error: io::Error) -> FormatFault {
        match error.kind() {
            _ if self.input.limit() == 0 => format!("its pickle has more than {MAX_BYTES} bytes"),
            io::ErrorKind::UnexpectedEof => "its pickle is cut short".into(),
            _ => error.to_string(),
        }
    }
}

fn ignored<T>(_: T) -> PickleObject {
    PickleObject::Ignored
}

fn text(bytes: Vec<u8>) -> PickleObject {
    String::from_utf8(bytes).map_or(PickleObject::Ignored, PickleObject::Text)
}

/// Decodes a little-endian number in two's complement. One of more than 128 bits is ignored.
fn long(bytes: Vec<u8>) -> PickleObject {
    let is_negative = bytes.last().is_some_and(|&byte| byte >= 0x80);
    let mut wide = [if is_negative { 0xff } else { 0 }; 16];
    let Some(low) = wide.get_mut(..bytes.len()) else { return PickleObject::Ignored };
    low.copy_from_slice(&bytes);
    PickleObject::Int(i128::from_le_bytes(wide))
}
