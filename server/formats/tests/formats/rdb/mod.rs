mod damage;
mod encodings;
mod generate;
mod round_trip;
mod samples;
mod transcript;
