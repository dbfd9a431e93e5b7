use super::earth::{Place, Shape};
use crate::testing::Session;

#[test]
fn a_cover_misses_no_place_even_at_the_edges_of_the_map() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut inside = 0;
    for _ in 0..3000 {
        let mut degrees = |limit: f64| ((random.f64() - 0.5) * 2.4 * limit).clamp(-limit, limit);
        let centre = Place::new(degrees(180.0), degrees(85.051_128_78)).unwrap();
        let size = 10f64.powf(random.f64() * 8.0);
        let shape = match random.bool() {
            true => Shape::Circle { radius: size },
            false => Shape::Box { width: size * 4.0 * random.f64(), height: size },
        };
        let cover = shape.cover(centre);
        assert!(cover.len() <= 16 && cover.is_sorted_by(|a, b| a.end < b.start), "{cover:?}");
        for _ in 0..30 {
            let mut shift = || (random.f64() - 0.5) * size / 1e4 * random.f64().powi(3);
            let longitude = (centre.longitude + shift() + 180.0).rem_euclid(360.0) - 180.0;
            let Some(place) = Place::new(longitude, centre.latitude + shift()) else { continue };
            if shape.reaches(centre, Place::from_score(place.score())).is_some() {
                inside += 1;
                let is_covered = cover.iter().any(|scores| scores.contains(&(place.score() as u64)));
                assert!(is_covered, "{shape:?} around {centre:?} misses {place:?}");
            }
        }
    }
    assert!(inside > 10_000, "{inside}");
}

#[test]
fn a_search_sorts_counts_and_stores() {
    let mut session = Session::new();
    session.check(
        r#"
        geoadd g 179.9 0 west -179.9 0 east 0 0 far => :3
        geoadd g 0 86 pole => -ERR invalid longitude,latitude pair 0.000000,86.000000
        geosearch g fromlonlat -179.99 0 byradius 50 km desc => ["west", "east"]
        geosearch g frommember west bybox 40 40 km => ["west"]
        georadiusbymember g east 30000 km count 2 store near => :2
        geosearchstore near g fromlonlat 90 0 byradius 1 m => :0
        "#,
    );
    assert_eq!(session.events(), ["new g", "zadd g", "new near", "georadiusstore near", "del near"]);
}

#[test]
fn the_last_store_option_names_the_key() {
    let args = ["georadius", "g", "0", "0", "1", "m", "store", "a", "storedist", "b"].map(str::as_bytes);
    assert_eq!(super::search::find_keys(&args).iter().map(|&(at, _)| at).collect::<Vec<_>>(), [1, 9]);
}
