//! What a key holds. A value is either packed bytes, which can sit beside the key, or a large structure.

use std::any::Any;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::String, Self::List, Self::Set, Self::Hash, Self::SortedSet, Self::Stream];

    /// As TYPE says it.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::Hash => "hash",
            Self::SortedSet => "zset",
            Self::Stream => "stream",
        }
    }
}

/// A value that is more than one run of bytes.
pub trait Large: Any + Send + Sync {
    fn duplicate(&self) -> Box<dyn Large>;

    /// The memory it holds, for MEMORY USAGE and to decide whether to free it in the background. Must be quick.
    fn size_bytes(&self) -> usize;

    /// As OBJECT ENCODING says it.
    fn encoding(&self) -> &'static str;

    /// The Unix time in milliseconds at which a part of it, such as a hash field, next expires. Must be quick.
    fn next_deadline(&self) -> Option<i64> {
        None
    }
}

impl dyn Large {
    /// The entry's kind says which type this is, so a mismatch is a bug.
    #[inline]
    pub fn as_type<T: Large>(&self) -> &T {
        (self as &dyn Any).downcast_ref().expect("a value has the type that its kind names")
    }

    #[inline]
    pub fn into_type<T: Large>(self: Box<Self>) -> Box<T> {
        (self as Box<dyn Any>).downcast().expect("a value has the type that its kind names")
    }
}

pub enum Value {
    Packed(Vec<u8>),
    Large(Box<dyn Large>),
}

#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    Packed(&'a [u8]),
    Large(&'a dyn Large),
}

impl Default for Value {
    fn default() -> Self {
        Self::Packed(Vec::new())
    }
}

impl Value {
    #[inline]
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::Packed(bytes) => ValueRef::Packed(bytes),
            Self::Large(large) => ValueRef::Large(large.as_ref()),
        }
    }

    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Packed(bytes) => bytes.capacity(),
            Self::Large(large) => large.size_bytes(),
        }
    }
}

impl ValueRef<'_> {
    pub fn to_value(self) -> Value {
        match self {
            Self::Packed(bytes) => Value::Packed(bytes.to_vec()),
            Self::Large(large) => Value::Large(large.duplicate()),
        }
    }

    #[inline]
    pub fn next_deadline(self) -> Option<i64> {
        match self {
            Self::Packed(_) => None,
            Self::Large(large) => large.next_deadline(),
        }
    }
}

/// A data type: how to read and change the values of one [`Kind`]. The conversions run on every command, so
/// they must not copy or allocate. `Default` is the value that a missing key starts from.
pub trait Type: Default {
    const KIND: Kind;

    /// Read-only access that borrows the stored bytes.
    type View<'a>;

    fn view(value: ValueRef<'_>) -> Self::View<'_>;

    fn from_value(value: Value) -> Self;

    /// `None` when the key should go, as it does with its last element.
    fn into_value(self) -> Option<Value>;
}

/// A string is always packed: the bytes are the value.
impl Type for Vec<u8> {
    const KIND: Kind = Kind::String;
    type View<'a> = &'a [u8];

    #[inline]
    fn view(value: ValueRef<'_>) -> &[u8] {
        match value {
            ValueRef::Packed(bytes) => bytes,
            ValueRef::Large(_) => unreachable!("strings are packed"),
        }
    }

    #[inline]
    fn from_value(value: Value) -> Self {
        match value {
            Value::Packed(bytes) => bytes,
            Value::Large(_) => unreachable!("strings are packed"),
        }
    }

    #[inline]
    fn into_value(self) -> Option<Value> {
        Some(Value::Packed(self))
    }
}
