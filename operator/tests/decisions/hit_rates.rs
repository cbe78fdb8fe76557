//! The hit rates in a pool's status.

use std::time::Duration;

use cistern_protocol::link::{Curve, Probe};

use crate::scene::{MAIN, Scene};

impl Scene {
    /// Lets `seconds` pass, in which each slot's node has these hits and misses, and this rise in its curve.
    fn serve(&mut self, seconds: u64, slots: [(u64, u64, Option<[u64; 3]>); 3]) -> Option<[f64; 4]> {
        self.observed.now += Duration::from_secs(seconds);
        for (slot, (hits, misses, curve)) in slots.into_iter().enumerate() {
            let (pod, now) = (self.slot(slot).pod, self.observed.now);
            let health = self.observed.health.get_mut(&pod).unwrap();
            let (last, before) = health.probe.map(|probe| (probe, probe.curve.unwrap_or_default())).unwrap();
            let curve = curve.map(|[half, double, quadruple]| Curve {
                lost_at_half: before.lost_at_half + half,
                won_at_double: before.won_at_double + double,
                won_at_quadruple: before.won_at_quadruple + quadruple,
            });
            *health =
                health.answered(Probe { hits: last.hits + hits, misses: last.misses + misses, curve, ..last }, now);
        }
        self.round();
        self.pool(MAIN).hit_percent.map(|rates| [rates.at_half, rates.now, rates.at_double, rates.at_quadruple])
    }
}

const IDLE: (u64, u64, Option<[u64; 3]>) = (0, 0, Some([0; 3]));

#[test]
fn they_sum_the_nodes_that_have_a_curve_and_change_at_most_twice_a_minute() {
    let mut scene = Scene::small();
    assert_eq!(scene.serve(1, [IDLE; 3]), None);
    let earlier_release = (0, 5000, None);
    let slots = [(900, 100, Some([50, 20, 40])), (2300, 700, Some([350, 180, 360])), earlier_release];
    assert_eq!(scene.serve(1, slots), Some([70.0, 80.0, 85.0, 90.0]));

    let overshooting = (0, 1_000_000, Some([1_000_000, 2_000_000, 500_000]));
    assert_eq!(scene.serve(1, [overshooting, IDLE, IDLE]), Some([70.0, 80.0, 85.0, 90.0]));
    assert_eq!(scene.serve(30, [IDLE; 3]), Some([0.0, 0.3, 100.0, 100.0]));
    let written = scene.pool(MAIN);
    scene.serve(60, [(3000, 0, Some([0; 3])), IDLE, IDLE]);
    assert_eq!(scene.pool(MAIN), written, "a third of a point is not worth a write");
}

#[test]
fn they_forget_old_gets_and_outlast_a_reset_of_the_counts() {
    let mut scene = Scene::small();
    scene.serve(1, [IDLE; 3]);
    scene.serve(1, [(0, 9000, Some([0; 3])); 3]);
    assert_eq!(scene.serve(3600, [(9000, 0, Some([0; 3])); 3]), Some([99.8; 4]));

    let (pod, now) = (scene.slot(0).pod, scene.observed.now);
    let health = scene.observed.health.get_mut(&pod).unwrap();
    *health = health.answered(Probe { hits: 0, misses: 20_000, ..health.probe.unwrap() }, now);
    assert_eq!(scene.serve(60, [IDLE; 3]), Some([99.8; 4]));
    assert_eq!(scene.serve(3600, [IDLE; 3]), None);
}
