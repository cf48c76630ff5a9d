//! Descriptors and shares are stored, so what they mean must never change.

use fastrand::Rng;
use strew_codes::{Code, Error, Family, catalogue};

use crate::{
    coding::{decode, encode},
    shapes,
};

/// FNV-1a.
fn digest(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

/// Only ever add to these. A catalogue may change, but what an earlier one wrote must still decode.
#[test]
fn descriptors_give_the_same_shares_for_ever() {
    let stored: &[(&str, u64)] = &[
        ("0100020302060b090e0c03", 0x15c2_aaf8_b7e9_6c3d),
        ("0100020403130a05221403120c2a321128", 0x525e_ca09_99f5_2029),
        (
            "0100020503030c29300d06192805180a21091407",
            0x5656_7440_6c59_2b21,
        ),
        ("010003040229180a14091c281a", 0x7969_c327_13a1_1497),
        (
            "0100030403400105005800300003008001010116006000280011008400",
            0x3fdf_48ff_7357_6385,
        ),
        ("0100030502030d09120c2106312930", 0x2682_6a3b_b6cb_b18d),
        (
            "01000305034800a0001400fa014200090078010c00010136009000100121008a004001",
            0x910e_a067_6929_09fb,
        ),
        ("01000306020c25110e0a241821031a2c1e", 0x1170_79f9_1948_e5a5),
        ("01000405010a0b090d05", 0xa636_cc32_6691_e50d),
        ("01000405022209c00305480e508a30", 0xbc59_cdc8_c315_6945),
        (
            "0100040603820001012200140a1a00400102062800c104100363040c00100880020104000901028401",
            0xe85b_8cd6_3f4f_2357,
        ),
        ("01000506010e19070d0b16", 0x1a8c_1b9a_d673_b345),
        ("01000607010a300c113d243e", 0xf208_1c98_ccef_5aa5),
        (
            "010006090301090000c60110000202a0000e1800240402a0200304e000a80800c50000084002500301c40300101000a002008400010b00000830000031000016004002008a0000010400008800640202544800820002",
            0x6661_2099_c390_5ec1,
        ),
        ("010007080148221938500a0514", 0xb892_9dbf_b8c4_aec5),
        // Reed-Solomon, whose parity is that of `reed-solomon-simd` 3.1.
        ("0101080c", 0xfa04_ea1d_32a3_62ad),
        ("0101343c", 0x77dc_2053_1c9c_bc19),
        ("01010307", 0x3149_4663_002a_bbe9),
    ];
    for &(descriptor, expected) in stored {
        let code = Code::from_bytes(&hex::decode(descriptor).unwrap()).unwrap();
        assert_eq!(hex::encode(code.to_bytes()), descriptor);
        let stripe: Vec<_> = (0..code.k() * code.granule() * 70)
            .map(|i| (i % 251 + i / 251) as u8)
            .collect();
        let shares = encode(&code, &stripe);
        assert_eq!(digest(&shares), expected, "{descriptor}");
        assert!(
            decode(
                &code,
                &shares,
                &Vec::from_iter(code.n() - code.k()..code.n())
            ) == stripe
        );
    }
    for plan in catalogue::plans() {
        let descriptor = hex::encode(Code::from_generator(plan.generator().clone()).to_bytes());
        assert!(
            stored.iter().any(|(pinned, _)| *pinned == descriptor),
            "add {descriptor} to this test"
        );
    }
}

/// Harmless to stored data, which names its matrix, but it should not happen by accident.
#[test]
fn the_choice_of_matrix_is_stable() {
    let mut descriptors = Vec::new();
    for (k, n) in shapes().chain((16..64).map(|k| (k, k + 1))) {
        for privacy in (1..k).map(Some).chain([None]) {
            let code = Code::new(Family::Ppc, k, n, privacy);
            descriptors.extend(code.map_or(vec![0], |code| code.to_bytes()));
        }
    }
    assert_eq!(digest(&descriptors), 0x3952_6a27_6fde_c203);
}

#[test]
fn the_matrices_of_the_extended_catalogue_never_change() {
    let descriptors: Vec<_> = catalogue::extended::plans()
        .flat_map(|plan| Code::from_generator(plan.generator().clone()).to_bytes())
        .collect();
    assert_eq!(digest(&descriptors), 0x0c3c_b440_f65e_e5a8);
}

#[test]
fn a_code_of_format_1_is_read_back_and_replaced_only_by_an_extended_entry() {
    let mut rng = Rng::with_seed(3);
    let extended: Vec<_> = catalogue::extended::plans().collect();
    for (k, n) in shapes() {
        for privacy in 1..k {
            let Ok(old) = Code::of_format_1(Family::Ppc, k, n, Some(privacy)) else {
                continue;
            };
            assert!(accepted_and_works(&old.to_bytes(), &mut rng));
            let new = Code::new(Family::Ppc, k, n, Some(privacy)).unwrap();
            let is_extended = extended
                .iter()
                .any(|plan| Some(plan.generator()) == new.generator());
            assert!(
                is_extended || new.to_bytes() == old.to_bytes(),
                "{k}-of-{n} at degree {privacy}"
            );
        }
    }
}

#[test]
fn a_damaged_descriptor_is_refused_or_is_a_working_code() {
    assert_eq!(
        Code::from_bytes(&[2, 0, 2, 3]).unwrap_err(),
        Error::Version(2)
    );
    let mut rng = Rng::with_seed(1);
    let codes = [
        (Family::Ppc, 2, 3),
        (Family::Ppc, 4, 6),
        (Family::Ppc, 5, 8),
        (Family::Ppc, 13, 14),
        (Family::ReedSolomon, 8, 12),
    ];
    for (family, k, n) in codes {
        let sound = Code::new(family, k, n, None).unwrap().to_bytes();
        assert!((0..sound.len()).all(|len| Code::from_bytes(&sound[..len]).is_err()));
        for _ in 0..3000 {
            let mut bytes = sound.clone();
            for _ in 0..rng.usize(1..4) {
                bytes[rng.usize(..sound.len())] ^= if rng.bool() {
                    1 << rng.u8(..8)
                } else {
                    rng.u8(..)
                };
            }
            bytes.extend((rng.u8(..20) == 0).then(|| rng.u8(..)));
            accepted_and_works(&bytes, &mut rng);
        }
    }
}

/// The length fits the header, so that odd shapes get past the first check.
#[test]
fn a_made_up_descriptor_is_refused_or_is_a_working_code() {
    let mut rng = Rng::with_seed(2);
    let mut accepted = [0; 2];
    for _ in 0..20_000 {
        let most = rng.choice([4, 4, 13, 66, 255]).unwrap();
        let family = usize::from(rng.u8(..20) == 0);
        let k = rng.usize(..=most);
        let width = rng.usize(..=most.min(17));
        let n = (k + rng.usize(..4)).min(255);
        let mut bytes = [1, family, k, n].map(|field| field as u8).to_vec();
        if family == 0 {
            bytes.push(width as u8);
            for _ in 0..(n * width).min(130) {
                let bits = (0..k * width)
                    .step_by(8)
                    .map(|done| (k * width - done).min(8));
                bytes.extend(bits.map(|bits| rng.u8(..) >> (8 - bits)));
            }
        }
        accepted[family] += usize::from(accepted_and_works(&bytes, &mut rng));
    }
    assert!(accepted.iter().all(|&count| count > 20), "{accepted:?}");
}

fn accepted_and_works(descriptor: &[u8], rng: &mut Rng) -> bool {
    let Ok(code) = Code::from_bytes(descriptor) else {
        return false;
    };
    assert_eq!(code.to_bytes(), descriptor);
    let stripe: Vec<_> = (0..code.k() * code.granule()).map(|_| rng.u8(..)).collect();
    assert!(
        decode(
            &code,
            &encode(&code, &stripe),
            &Vec::from_iter(1..=code.k())
        ) == stripe
    );
    true
}

/// Every answer of the release that wrote format 1, refusals included.
#[test]
fn the_choice_of_format_1_never_changes() {
    let mut answers = Vec::new();
    for family in [Family::Ppc, Family::ReedSolomon] {
        for (k, n) in (0..=65).flat_map(|n| (0..=n).map(move |k| (k, n))) {
            for privacy in (0..=k).map(Some).chain([None]) {
                let code = Code::of_format_1(family, k, n, privacy);
                answers.extend(code.map_or(vec![0], |code| code.to_bytes()));
            }
        }
    }
    assert_eq!(digest(&answers), 0x1061_70a2_f2da_a4be);
}
