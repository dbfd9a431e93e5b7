//! Places as sorted-set scores, and distances on a sphere.
//!
//! A score is a geohash: each axis is cut into 2^26 cells, and the bits of the two cell numbers alternate. So
//! every coarser cell is one range of scores.

use std::ops::{Range, RangeInclusive};

/// The radius that Redis uses, so that distances agree.
const RADIUS_METERS: f64 = 6_372_797.560_856;
const AXIS_BITS: u32 = 26;
const CELLS: f64 = (1 << AXIS_BITS) as f64;
/// More cells fit an area better, but each costs two look-ups.
const MAX_COVER_CELLS: u64 = 16;

/// From minus this many degrees to plus this many.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
/// As far as web maps go.
const LATITUDE: Axis = Axis(85.051_128_78);

impl Axis {
    /// The very end of an axis has a cell of its own.
    fn cell(self, degrees: f64) -> u32 {
        ((degrees.clamp(-self.0, self.0) + self.0) / (2.0 * self.0) * CELLS) as u32
    }

    fn middle(self, cell: u32) -> f64 {
        let edge = |cell: f64| -self.0 + cell / CELLS * (2.0 * self.0);
        ((edge(cell.into()) + edge(f64::from(cell) + 1.0)) / 2.0).clamp(-self.0, self.0)
    }

    /// With one more at each end, against rounding.
    fn cells(self, from: f64, to: f64) -> RangeInclusive<u32> {
        self.cell(from).saturating_sub(1)..=self.cell(to) + 1
    }
}

/// Groups of 1, 2, 4, 8, 16 and 32 bits with equal gaps.
const COMBS: [u64; 6] =
    [u64::MAX / 3, u64::MAX / 5, u64::MAX / 17, u64::MAX / 257, u64::MAX / 65_537, u32::MAX as u64];

fn interleave(longitude: u32, latitude: u32) -> u64 {
    let spread =
        |cell: u32| (0..5).rev().fold(cell.into(), |bits: u64, n| (bits | bits << (1 << n)) & COMBS[n]);
    spread(longitude) << 1 | spread(latitude)
}

fn even_bits(hash: u64) -> u32 {
    (0..5).fold(hash & COMBS[0], |bits, n| (bits | bits >> (1 << n)) & COMBS[n + 1]) as u32
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub longitude: f64,
    pub latitude: f64,
}

impl Place {
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (longitude.abs() <= LONGITUDE.0 && latitude.abs() <= LATITUDE.0)
            .then_some(Self { longitude, latitude })
    }

    /// The middle of the score's cell. Any score gives some place.
    pub fn from_score(score: f64) -> Self {
        let hash = score as u64;
        Self { longitude: LONGITUDE.middle(even_bits(hash >> 1)), latitude: LATITUDE.middle(even_bits(hash)) }
    }

    pub fn score(self) -> f64 {
        interleave(LONGITUDE.cell(self.longitude), LATITUDE.cell(self.latitude)) as f64
    }

    /// The standard text form, whose latitudes run to the poles. There are bits for ten of its eleven letters.
    pub fn geohash(self) -> [u8; 11] {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let hash = interleave(LONGITUDE.cell(self.longitude), Axis(90.0).cell(self.latitude));
        std::array::from_fn(|n| if n < 10 { LETTERS[(hash >> (47 - 5 * n)) as usize % 32] } else { b'0' })
    }

    fn meters_north_or_south(self, other: Self) -> f64 {
        RADIUS_METERS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// By the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return self.meters_north_or_south(other);
        }
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let along = ((to - from) / 2.0).sin();
        2.0 * RADIUS_METERS * (along * along + from.cos() * to.cos() * across * across).min(1.0).sqrt().asin()
    }
}

/// Sizes are in meters.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// How far a place is from the centre, if it is inside.
    pub fn reaches(self, centre: Place, place: Place) -> Option<f64> {
        match self {
            Self::Circle { radius } => Some(centre.meters_to(place)).filter(|&meters| meters <= radius),
            Self::Box { width, height } => {
                let level = Place { latitude: place.latitude, ..centre };
                let is_inside = place.meters_north_or_south(centre) <= height / 2.0
                    && place.meters_to(level) <= width / 2.0;
                is_inside.then(|| centre.meters_to(place))
            }
        }
    }

    /// The cells of a box around the shape. It is in two parts if it crosses the 180th meridian.
    fn bounds(self, centre: Place) -> (Vec<RangeInclusive<u32>>, RangeInclusive<u32>) {
        let (sideways, upwards) = match self {
            Self::Circle { radius } => (radius, radius),
            Self::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let rise = (upwards / RADIUS_METERS).to_degrees();
        let latitudes = LATITUDE.cells(centre.latitude - rise, centre.latitude + rise);
        // A distance spans the most longitude on the parallel that is nearest to a pole.
        let narrowest = (centre.latitude.abs() + rise).min(LATITUDE.0).to_radians().cos();
        let half_angle = (sideways / RADIUS_METERS / 2.0).min(std::f64::consts::FRAC_PI_2);
        let span = 2.0 * (half_angle.sin() / narrowest).min(1.0).asin().to_degrees();
        let (west, east) = (centre.longitude - span, centre.longitude + span);
        let turns =
            [-360.0, 0.0, 360.0].into_iter().filter(|turn| west + turn <= 180.0 && east + turn >= -180.0);
        (turns.map(|turn| LONGITUDE.cells(west + turn, east + turn)).collect(), latitudes)
    }

    /// Rising, separate ranges of scores that hold every place inside.
    pub fn cover(self, centre: Place) -> Vec<Range<u64>> {
        let (longitudes, latitudes) = self.bounds(centre);
        let coarse =
            |cells: &RangeInclusive<u32>, shift: u32| cells.start() >> shift..(cells.end() >> shift) + 1;
        let is_coarse_enough = |&shift: &u32| {
            let columns: usize = longitudes.iter().map(|cells| coarse(cells, shift).len()).sum();
            columns as u64 * coarse(&latitudes, shift).len() as u64 <= MAX_COVER_CELLS
        };
        let shift = (0..AXIS_BITS).find(is_coarse_enough).unwrap_or(AXIS_BITS);
        let columns = longitudes.iter().flat_map(|cells| coarse(cells, shift));
        let mut hashes: Vec<u64> = columns
            .flat_map(|column| coarse(&latitudes, shift).map(move |row| interleave(column, row)))
            .collect();
        hashes.sort_unstable();
        let runs = hashes.chunk_by(|hash, next| next - hash <= 1);
        runs.map(|run| run[0] << (2 * shift)..(run[run.len() - 1] + 1) << (2 * shift)).collect()
    }
}
