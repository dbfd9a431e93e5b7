//! Conveniences for native functions: checking arguments in Lua's words, and filling tables.

use crate::lua::{Error, Native, Result, Slot, Stack, Value};

impl Value<'_> {
    pub fn type_name(self) -> &'static str {
        match self {
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Null => "userdata",
            Self::Coroutine => "thread",
        }
    }
}

pub(crate) fn bad_argument(slot: Slot, reason: &str) -> Error {
    Error::Argument(slot, reason.to_owned())
}

/// What an encoder needs to tell a list from a map.
pub(crate) struct Shape {
    pub entries: usize,
    /// The highest key, if every key is a position in a list. Zero for an empty table.
    pub highest_index: Option<usize>,
}

impl<'a> Stack<'a> {
    pub fn shape(&mut self, table: Slot) -> Result<Shape> {
        let mut shape = Shape { entries: 0, highest_index: Some(0) };
        self.for_each(table, |stack, key, _| {
            shape.entries += 1;
            shape.highest_index = match stack.get(key) {
                Value::Number(index) if index.fract() == 0.0 && (1.0..i32::MAX.into()).contains(&index) => {
                    shape.highest_index.map(|highest| highest.max(index as usize))
                }
                _ => None,
            };
            Ok(())
        })?;
        Ok(shape)
    }

    pub fn wrong_type(&self, slot: Slot, expected: &str) -> Error {
        let found = if slot > self.arg_count() { "no value" } else { self.arg(slot).type_name() };
        Error::Argument(slot, format!("{expected} expected, got {found}"))
    }

    pub fn require_text(&mut self, slot: Slot) -> Result<&'a [u8]> {
        self.text_arg(slot).ok_or_else(|| self.wrong_type(slot, "string"))
    }

    pub fn require_number(&self, slot: Slot) -> Result<f64> {
        self.number_arg(slot).ok_or_else(|| self.wrong_type(slot, "number"))
    }

    pub fn optional_integer(&self, slot: Slot) -> Result<Option<i64>> {
        if self.arg(slot) == Value::Nil { Ok(None) } else { Ok(Some(self.require_number(slot)? as i64)) }
    }

    pub fn set_natives(&mut self, table: Slot, natives: &[(&str, Native)]) -> Result {
        for (name, native) in natives {
            self.push_native(*native)?;
            self.set_field(table, name)?;
        }
        Ok(())
    }

    pub fn set_text(&mut self, table: Slot, name: &str, text: impl AsRef<[u8]>) -> Result {
        self.push_string(text)?;
        self.set_field(table, name)
    }

    /// Pushes `{name = text}`.
    pub fn push_tagged(&mut self, name: &str, text: impl AsRef<[u8]>) -> Result<Slot> {
        let table = self.push_table(0)?;
        self.set_text(table, name, text)?;
        Ok(table)
    }

    /// Pushes a new table with the entries of another.
    pub fn push_shallow_copy(&mut self, table: Slot) -> Result<Slot> {
        let copy = self.push_table(0)?;
        self.for_each(table, |stack, key, value| {
            stack.push_copy(key)?;
            stack.push_copy(value)?;
            stack.set_entry(copy)
        })?;
        Ok(copy)
    }

    /// Returns one string from a native function.
    pub fn return_string(&mut self, text: impl AsRef<[u8]>) -> Result<i32> {
        self.push_string(text).and(Ok(1))
    }

    pub fn return_number(&mut self, value: impl Into<f64>) -> Result<i32> {
        self.push_number(value.into()).and(Ok(1))
    }
}
