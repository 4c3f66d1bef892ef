//! Requests, as each server wants them.

use std::io::Write;
use std::sync::LazyLock;

const MAX_VALUE: usize = 1 << 20;

/// Values are cut from this. It is far larger than any compressor's window.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 16 * MAX_VALUE];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

/// The API that a server has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Dialect {
    /// The routes of `raft-kv`
    Kv,
    /// etcd's gRPC service
    Etcd,
}

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Operation {
    /// Write a random value
    Put,
    /// Read linearizably
    Get,
}

/// One request.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// What it does.
    pub operation: Operation,
    /// The number of its key.
    pub key: u32,
    /// The size of the value that it writes, or expects to read. At most 1 MiB.
    pub size: usize,
}

impl Request {
    /// Appends an HPACK block (RFC 7541) that uses the static table only.
    pub(crate) fn write_head(&self, dialect: Dialect, out: &mut Vec<u8>) {
        const GET: &[u8] = b"\x82";
        const POST: &[u8] = b"\x83";
        const PUT: &[u8] = b"\x02\x03PUT";
        const SCHEME_AND_AUTHORITY: &[u8] = b"\x86\x01\x09localhost";
        const GRPC_CONTENT_TYPE: &[u8] = b"\x0f\x10\x10application/grpc";
        const PATH: u8 = 4;

        let (method, path, rest): (_, &[&[u8]], &[u8]) = match (dialect, self.operation) {
            (Dialect::Kv, Operation::Put) => (PUT, &[b"/kv/", &self.name()], b""),
            (Dialect::Kv, Operation::Get) => (GET, &[b"/kv/", &self.name()], b""),
            (Dialect::Etcd, Operation::Put) => {
                (POST, &[b"/etcdserverpb.KV/Put"], GRPC_CONTENT_TYPE)
            }
            (Dialect::Etcd, Operation::Get) => {
                (POST, &[b"/etcdserverpb.KV/Range"], GRPC_CONTENT_TYPE)
            }
        };
        out.extend(method);
        out.extend(SCHEME_AND_AUTHORITY);
        out.extend([PATH, path.iter().map(|part| part.len() as u8).sum()]);
        path.iter().for_each(|part| out.extend(*part));
        out.extend(rest);
    }

    /// Its body: what the dialect puts before the value, and the value.
    pub(crate) fn body(&self, dialect: Dialect) -> (Vec<u8>, &'static [u8]) {
        const KEY_FIELD: u8 = 0x0a;
        const VALUE_FIELD: u8 = 0x12;

        let value = match self.operation {
            Operation::Put => &NOISE[fastrand::usize(..NOISE.len() - MAX_VALUE)..][..self.size],
            Operation::Get => &[],
        };
        if dialect == Dialect::Kv {
            return (Vec::new(), value);
        }
        // An uncompressed gRPC message, whose length comes last.
        let mut prefix = Vec::with_capacity(24);
        prefix.extend([0, 0, 0, 0, 0, KEY_FIELD, 8]);
        prefix.extend(self.name());
        if self.operation == Operation::Put {
            prefix.push(VALUE_FIELD);
            let mut rest = value.len();
            while rest >= 0x80 {
                prefix.push(rest as u8 | 0x80);
                rest >>= 7;
            }
            prefix.push(rest as u8);
        }
        let length = (prefix.len() - 5 + value.len()) as u32;
        prefix[1..5].copy_from_slice(&length.to_be_bytes());
        (prefix, value)
    }

    /// The least body that a success has. etcd's failures have status 200, but no message, and
    /// its answer for a missing key has no value.
    pub(crate) fn least_answer(&self) -> usize {
        match self.operation {
            Operation::Put => 1,
            Operation::Get => self.size,
        }
    }

    fn name(&self) -> [u8; 8] {
        let mut name = [0; 8];
        write!(&mut name[..], "{:08x}", self.key).expect("eight digits hold any key");
        name
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_etcd_put_is_one_grpc_message() {
        let request = Request { operation: Operation::Put, key: 0x2a, size: 300 };
        let (prefix, value) = request.body(Dialect::Etcd);
        assert_eq!(prefix, b"\0\0\0\x01\x39\x0a\x080000002a\x12\xac\x02");
        assert_eq!(value.len(), 300);
    }
}
