//! Optional client-side encryption in the age format, so that the `age` tool can decrypt any stored file.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use age::{DecryptError, Decryptor, Encryptor, IdentityFile, NoCallbacks};

use crate::{Error, Reason, Result};

/// An encrypted file's name ends with this.
pub(crate) const SUFFIX: &str = ".age";

/// A file of age identities. Files are encrypted to all of them, and any one decrypts. It is read at each
/// use, so a long-running archiver follows a rotation.
pub(crate) struct Keys(PathBuf);

impl Keys {
    pub fn open(path: &Path) -> Result<Self> {
        let keys = Self(path.to_owned());
        keys.encryptor()?;
        Ok(keys)
    }

    pub fn encrypt(&self, plain: &mut dyn Read, out: impl Write) -> Result<()> {
        let mut writer = self.encryptor()?.wrap_output(out)?;
        io::copy(plain, &mut writer)?;
        writer.finish()?;
        Ok(())
    }

    pub fn decrypt<R: Read>(&self, stored: R) -> Result<impl Read + use<R>> {
        let identities = self.identities()?.into_identities().map_err(|error| self.unusable(error))?;
        let identities = identities.iter().map(|identity| identity.as_ref() as _);
        match Decryptor::new(stored).and_then(|decryptor| decryptor.decrypt(identities)) {
            Ok(plain) => Ok(Decrypted(plain)),
            Err(DecryptError::NoMatchingKeys) => {
                Err(Reason::WrongKey.because(format!("no key in {} decrypts it", self.0.display())))
            }
            Err(DecryptError::Io(error)) => Err(damage(error)),
            Err(error) => Err(Reason::Damaged.because(format!("it cannot be decrypted: {error}"))),
        }
    }

    fn encryptor(&self) -> Result<Encryptor> {
        let recipients = self.identities()?.to_recipients().map_err(|error| self.unusable(error))?;
        if recipients.is_empty() {
            return Err(self.unusable("it holds no key; make one with age-keygen"));
        }
        Encryptor::with_recipients(recipients.iter().map(|recipient| recipient.as_ref() as _))
            .map_err(|error| self.unusable(error))
    }

    fn identities(&self) -> Result<IdentityFile<NoCallbacks>> {
        let contents = std::fs::read(&self.0).map_err(|error| self.unusable(error))?;
        let text = pcache_config::decode(&contents).map_err(|error| self.unusable(error))?;
        IdentityFile::from_buffer(text.trim_ascii()).map_err(|error| self.unusable(error))
    }

    fn unusable(&self, cause: impl std::fmt::Display) -> Error {
        Reason::InvalidSettings.because(format!("the key file {}: {cause}", self.0.display()))
    }
}

/// An error that did not come from the store is the decryption's own.
fn damage(error: io::Error) -> Error {
    error
        .downcast()
        .unwrap_or_else(|error| Reason::Damaged.because(format!("it cannot be decrypted: {error}")))
}

struct Decrypted<R>(R);

impl<R: Read> Read for Decrypted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| damage(error).into())
    }
}
