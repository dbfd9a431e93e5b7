//! The values and keys that do not fit in an arena slot. An entry names them by number.

use crate::value::Value;

pub(crate) type HeapId = u32;

#[derive(Default)]
pub(crate) struct Heap {
    values: Vec<Value>,
    vacant: Vec<HeapId>,
}

impl Heap {
    pub fn add(&mut self, value: Value) -> HeapId {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.values.push(Value::default());
            HeapId::try_from(self.values.len() - 1).expect("memory ends before 2^32 large values")
        });
        self.values[id as usize] = value;
        id
    }

    pub fn is_unused(&self) -> bool {
        self.vacant.len() == self.values.len()
    }

    pub fn remove(&mut self, id: HeapId) -> Value {
        let value = std::mem::take(self.get_mut(id));
        self.vacant.push(id);
        if self.is_unused() && self.values.len() > 64 {
            *self = Self::default();
        }
        value
    }

    #[inline]
    pub fn get(&self, id: HeapId) -> &Value {
        &self.values[id as usize]
    }

    #[inline]
    pub fn get_mut(&mut self, id: HeapId) -> &mut Value {
        &mut self.values[id as usize]
    }
}
