//! Writes each target's seeds to `FOLDER/TARGET/`, and prints the targets' names.

fn main() {
    let folder = std::path::PathBuf::from(std::env::args().nth(1).expect("usage: write-seeds FOLDER"));
    for target in fieldpass_fuzz::targets() {
        std::fs::create_dir_all(folder.join(target.name)).unwrap();
        for (index, seed) in target.seeds.iter().enumerate() {
            std::fs::write(folder.join(target.name).join(format!("seed-{index}")), seed).unwrap();
        }
        println!("{}", target.name);
    }
}
