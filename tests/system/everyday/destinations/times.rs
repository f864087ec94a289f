//! The modification times of local copies.

use super::*;

pub fn register(suite: &mut Suite) {
    let needs = [&BAM_TOOLS[..], &["bash", "tar"].map(Need::Program)].concat();
    suite.once(&needs, samtools_finds_the_index_no_older_than_its_bam_after_every_way_of_copying);
}

fn samtools_finds_the_index_no_older_than_its_bam_after_every_way_of_copying() {
    let federation = Federation::single_node();
    federation.make_bam();
    let warning = |folder: &str| {
        let output = federation
            .tool("samtools")
            .args(["view", "-c", &format!("{folder}/a.bam"), "lambda:1-2000"])
            .finish();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    let modified = |path: &str| federation.metadata(path).modified().unwrap();
    let assert_right = |folder: &str, published: &str| {
        assert_eq!(warning(folder), "", "{folder}");
        for file in ["a.bam", "a.bam.bai"] {
            let name = hydra_protocol::LongName::parse(format!("{published}/{file}").as_bytes()).unwrap();
            let time = block_on(federation.client().open(&name, &Default::default())).unwrap().modified();
            assert_eq!(
                federation.metadata(&format!("{folder}/{file}")).mtime() as u64,
                time.secs(),
                "{folder}/{file}"
            );
        }
    };
    let publish = "hydra insert run/a.bam /lab/a.bam --new-version; hydra insert run/a.bam.bai /lab/a.bam.bai --new-version
                   hydra insert run /lab/run --new-version";
    federation.bash(&format!("mkdir run; cp made/a.bam* run; echo 1 > run/notes; {publish}")).succeeds();

    // This copy shows that samtools does warn. A fetch over it keeps its files, but must mend their times.
    federation.bash("cp -r run older; touch -d '1 hour ago' older/a.bam.bai").succeeds();
    assert!(warning("older").contains("older than the data file"));
    let copy = "hydra sync /lab mirror; hydra fetch /lab/run older --force
                hydra fetch /lab/a.bam bam-first/ --force; hydra fetch /lab/a.bam.bai bam-first/ --force
                hydra fetch /lab/a.bam.bai index-first/ --force; hydra fetch /lab/a.bam index-first/ --force";
    let assert_all_right = || {
        ["mirror", "bam-first", "index-first"].iter().for_each(|folder| assert_right(folder, "/lab"));
        ["mirror/run", "older"].iter().for_each(|folder| assert_right(folder, "/lab/run"));
    };
    federation.bash(copy).succeeds();
    assert_all_right();

    let before = ["older/notes", "mirror/run/notes", "older/a.bam"].map(modified);
    federation
        .bash(&format!(
            "samtools view -b -f 2 -o run/a.bam made/a.bam; samtools index run/a.bam; {publish}; {copy}"
        ))
        .succeeds();
    assert_all_right();
    let after = ["older/notes", "mirror/run/notes", "older/a.bam"].map(modified);
    assert!(after[..2] == before[..2] && after[2] > before[2]);

    federation.stop_for_export();
    federation.bash("hydra export node folder; mkdir tar; hydra export node - | tar x -C tar").succeeds();
    federation.up();
    for top in ["folder", "tar"] {
        assert_right(&format!("{top}/lab"), "/lab");
        assert_right(&format!("{top}/lab/run"), "/lab/run");
    }
}
