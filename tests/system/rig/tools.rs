//! Running other programs beside a federation.

use std::process::Command;

use super::{Federation, Need, Node, Run};

pub const EXAMPLES: &str = "/usr/share/doc/bowtie2/examples";
pub const READS: Need = Need::File("/usr/share/doc/bowtie2/examples/reads/reads_1.fq.gz", "bowtie2-examples");
/// What [`Federation::make_bam`] needs.
pub const BAM_TOOLS: [Need; 3] = [READS, Need::Program("bowtie2"), Need::Program("samtools")];

impl Federation {
    /// Another program, to run in the case's home folder. Proxies are turned off, so its requests stay on loopback.
    pub fn tool(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.path("")).env("no_proxy", "*,127.0.0.1").env("NO_PROXY", "*,127.0.0.1");
        command.env("XDG_CONFIG_HOME", self.path("config")).env("XDG_CACHE_HOME", self.path("cache"));
        command
    }

    /// `ndnget`, which fetches `name` through the forwarder of `node`.
    pub fn ndnget(&self, node: &Node, name: &str) -> Command {
        let mut ndnget = self.tool("ndnget");
        ndnget.env("NDN_CLIENT_TRANSPORT", &node.face).env("HOME", self.path(""));
        // On a busy machine it would ask twice for a slow segment. If the second answer comes just after the last
        // segment, ndn-cxx starts another read on its paused socket, and the program never exits.
        ndnget.args(["--quiet", "--min-rto", "4000", name]);
        ndnget
    }

    /// Aligns real reads to the reference `lambda`, as `made/a.bam` with its index.
    pub fn make_bam(&self) {
        let align = format!(
            "set -e; mkdir made; cd made
             gzip -dc {EXAMPLES}/reference/lambda_virus.fa.gz | sed '1s/.*/>lambda/' > lambda.fa
             bowtie2-build -q lambda.fa lambda
             bowtie2 -x lambda -1 {EXAMPLES}/reads/reads_1.fq.gz -2 {EXAMPLES}/reads/reads_2.fq.gz > a.sam
             samtools sort -o a.bam a.sam; samtools index a.bam"
        );
        self.tool("sh").args(["-c", &align]).succeeds();
    }
}
