//! ISA-L, Jerasure and OpenSSL behind safe functions. The signatures are those of their C headers.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};

use libloading::{Error, Library};
use strew_codes::bench::Workload;

type Blocks = *const *mut u8;
type Table = *const c_void;
type Digest = unsafe extern "C" fn(*const u8, usize, *mut u8);

/// The field of Jerasure's Cauchy codes: GF(16) is the smallest, so the fastest, with room for 6
/// inputs and 7 outputs.
const W: c_int = 4;

pub struct Peers {
    init_tables: unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8),
    encode_data: unsafe extern "C" fn(c_int, c_int, c_int, *const u8, Blocks, Blocks),
    cauchy_matrix: unsafe extern "C" fn(c_int, c_int, c_int) -> Table,
    to_bitmatrix: unsafe extern "C" fn(c_int, c_int, c_int, Table) -> Table,
    to_schedule: unsafe extern "C" fn(c_int, c_int, c_int, Table) -> Table,
    schedule_encode: unsafe extern "C" fn(c_int, c_int, c_int, Table, Blocks, Blocks, c_int, c_int),
    sha1: Digest,
    md5: Digest,
    _loaded: [Library; 3],
}

impl Peers {
    pub fn load() -> Result<Self, Error> {
        // SAFETY: the names pin each library's ABI, the types are its own, and it stays loaded as
        // long as they live.
        unsafe {
            let isal = Library::new("libisal.so.2")?;
            let jerasure = Library::new("libJerasure.so.2")?;
            let openssl = Library::new("libcrypto.so.3")?;
            Ok(Self {
                init_tables: *isal.get(b"ec_init_tables")?,
                encode_data: *isal.get(b"ec_encode_data")?,
                cauchy_matrix: *jerasure.get(b"cauchy_good_general_coding_matrix")?,
                to_bitmatrix: *jerasure.get(b"jerasure_matrix_to_bitmatrix")?,
                to_schedule: *jerasure.get(b"jerasure_smart_bitmatrix_to_schedule")?,
                schedule_encode: *jerasure.get(b"jerasure_schedule_encode")?,
                sha1: *openssl.get(b"SHA1")?,
                md5: *openssl.get(b"MD5")?,
                _loaded: [isal, jerasure, openssl],
            })
        }
    }

    /// ISA-L's encoder for one share a row of `matrix`, which is over GF(256) and has `k` columns.
    pub fn isal(&self, k: usize, matrix: &[u8]) -> impl Fn(&mut Workload) + Sync {
        let rows = matrix.len() / k;
        let mut tables = vec![0; 32 * matrix.len()];
        // SAFETY: there are 32 bytes of table for each element.
        unsafe {
            (self.init_tables)(
                k as c_int,
                rows as c_int,
                matrix.as_ptr(),
                tables.as_mut_ptr(),
            )
        };
        move |work| {
            let (len, blocks, shares) = pointers(work, k, rows);
            // SAFETY: there are `k` blocks and `rows` shares of `len` bytes.
            unsafe {
                (self.encode_data)(
                    len,
                    k as c_int,
                    rows as c_int,
                    tables.as_ptr(),
                    blocks.as_ptr(),
                    shares.as_ptr(),
                )
            }
        }
    }

    /// Jerasure's Cauchy encoder with its smart schedule, for `rows` shares in packets of `packet`
    /// bytes.
    pub fn jerasure(&self, k: usize, rows: usize, packet: c_int) -> impl Fn(&mut Workload) + Sync {
        assert!(k + rows <= 1 << W);
        let inputs = k as c_int;
        let outputs = rows as c_int;
        // SAFETY: the field is large enough, so no table is null. The few that a run makes are
        // never freed.
        let schedule = unsafe {
            let bits =
                (self.to_bitmatrix)(inputs, outputs, W, (self.cauchy_matrix)(inputs, outputs, W));
            (self.to_schedule)(inputs, outputs, W, bits).expose_provenance()
        };
        move |work| {
            let (len, blocks, shares) = pointers(work, k, rows);
            assert_eq!(len % (W * packet), 0);
            let schedule = std::ptr::with_exposed_provenance(schedule);
            // SAFETY: there are `k` blocks and `rows` shares of `len` bytes, in whole groups of
            // packets.
            unsafe {
                (self.schedule_encode)(
                    inputs,
                    outputs,
                    W,
                    schedule,
                    blocks.as_ptr(),
                    shares.as_ptr(),
                    len,
                    packet,
                )
            }
        }
    }

    pub fn sha1(&self, data: &[u8]) -> [u8; 20] {
        let mut digest = [0; 20];
        // SAFETY: there is room for the digest.
        unsafe { (self.sha1)(data.as_ptr(), data.len(), digest.as_mut_ptr()) };
        digest
    }

    pub fn md5(&self, data: &[u8]) -> [u8; 16] {
        let mut digest = [0; 16];
        // SAFETY: there is room for the digest.
        unsafe { (self.md5)(data.as_ptr(), data.len(), digest.as_mut_ptr()) };
        digest
    }
}

fn pointers(work: &mut Workload, k: usize, rows: usize) -> (c_int, Vec<*mut u8>, Vec<*mut u8>) {
    let len = work.stripe.len() / k;
    assert!(work.shares[..rows].iter().all(|share| share.len() == len));
    let blocks = work
        .stripe
        .chunks_mut(len)
        .map(<[u8]>::as_mut_ptr)
        .collect();
    (
        len.try_into().expect("shares are under 2 GiB"),
        blocks,
        work.shares.iter_mut().map(|s| s.as_mut_ptr()).collect(),
    )
}
