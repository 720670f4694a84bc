//! Under `cipher`, payloads are only erasure-coded, and each user keeps a stripe that is private.

use crate::common::*;
use dmuss_scheme::{Planner, Policy, Privacy};

#[test]
fn plans_have_no_random_column_and_keep_every_promise_but_the_code_s_privacy() {
    let (rng, mut planned) = (&mut rng(7), 0);
    for case in 0..300 {
        let (mut access, mut perfect) = (random_access(rng), random_policy(rng));
        if case % 2 == 1 {
            (access, perfect) = with_random_sites(rng, access, perfect);
        }
        perfect.privacy = Privacy::Perfect;
        let mut cipher: Policy = perfect;
        cipher.privacy = Privacy::Cipher;
        let planner = Planner::new(access.clone(), cipher);
        assert_eq!(
            planner.is_ok(),
            Planner::new(access.clone(), perfect).is_ok()
        );
        let Ok(planner) = planner else { continue };
        planned += 1;
        let plan = planner.plan(&vec![720; access.users().len()]).unwrap();
        assert!(plan.fullest_node_bytes() as f64 >= plan.best_bound_bytes());
        for stripe in plan.stripes() {
            let code = stripe.code().code();
            let [part] = code.parts() else {
                panic!("a stripe has one user")
            };
            assert!(code.check(&access, &cipher).is_ok());
            assert!(
                planner
                    .solo(part.user())
                    .unwrap()
                    .code()
                    .check(&access, &perfect)
                    .is_ok()
            );
            let decoder = code.decoder(0, &vec![true; code.columns().len()]).unwrap();
            let is_own = part.columns().len() == code.columns().len();
            assert!(!is_own || decoder.inputs().len() == part.rate());
            // Such a stripe is never taken for a private one.
            assert!(
                perfect.colluding_nodes == 0 || !is_own || code.check(&access, &perfect).is_err()
            );
        }
    }
    assert!(planned > 30, "{planned}");
}
