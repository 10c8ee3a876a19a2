//! Every built-in scheme, each described once. The colours are Okabe and Ito's palette for
//! colour-blind readers, with some of Tol's. A real file system has its model's colour and mark, hollow.

use super::design::{
    BlockCacheCode, Code, DataMode, Design, Engine, KernelFileSystem, LogPlace, Logs, Look, Mark,
    Model, Uses,
};
use super::{Kind, MIN_LOG_BLOCKS, direct, hybrid, journal, nvlog, transcm, ubj, writecache};

const fn look(colour: &'static str, dashes: &'static [u8], mark: Mark) -> Look {
    Look { colour, dashes, mark, is_hollow: false }
}

const fn hollow(colour: &'static str, dashes: &'static [u8], mark: Mark) -> Look {
    Look { is_hollow: true, ..look(colour, dashes, mark) }
}

const fn model(code: Code, logs: Logs, log_place: LogPlace) -> Model {
    Model {
        logs,
        log_place,
        min_cache_blocks: 2,
        counterpart: None,
        code,
        block_cache: None,
        on_block_traces: None,
    }
}

const fn ext4(data: Option<DataMode>, fast_commit: bool) -> Engine {
    Engine::Kernel(KernelFileSystem::Ext4 { data, fast_commit, journal_in_memory: false })
}

const EVERYTHING: Logs = Logs::Always(DataMode::Journal);

const fn all_of(parts: &[Uses]) -> Uses {
    match parts {
        [first, rest @ ..] => first.union(all_of(rest)),
        [] => Uses::empty(),
    }
}

const CACHE: Uses = all_of(&[Uses::CACHE_SIZE, Uses::REPLACEMENT]);
const CHECKPOINTS: Uses = all_of(&[Uses::CHECKPOINT_INTERVAL, Uses::CHECKPOINT_POLICY]);
const JBD2: Uses = all_of(&[CACHE, CHECKPOINTS, Uses::COMMIT_INTERVAL, Uses::DIRTY_EXPIRE]);
const EXT4: Uses = all_of(&[JBD2, Uses::JOURNAL_SIZE]);
const PERSISTENT: Uses = all_of(&[CACHE, Uses::COMMIT_INTERVAL, Uses::PERSISTENT_MEMORY]);
const SCM: Uses = all_of(&[PERSISTENT, Uses::SCM_SIZE]);
const REAL_EXT4: Uses = all_of(&[Uses::CACHE_SIZE, Uses::JOURNAL_SIZE, Uses::COMMIT_INTERVAL]);

/// On a block trace there is no file system, so the write cache is the only cache.
const fn alone(block_cache: BlockCacheCode) -> Engine {
    let bare = model(direct::CODE, Logs::Nothing, LogPlace::None);
    Engine::Model(Model { min_cache_blocks: 0, block_cache: Some(block_cache), ..bare })
}

const fn below_ext4(block_cache: BlockCacheCode, alone: &'static Design) -> Design {
    let engine = Engine::Model(Model {
        block_cache: Some(block_cache),
        on_block_traces: Some(Kind(alone)),
        ..model(journal::CODE, Logs::Always(DataMode::Ordered), LogPlace::Device)
    });
    Design { uses: alone.uses.union(EXT4), engine, ..*alone }
}

const WRITECACHE_ALONE: Design = Design {
    name: "writecache",
    about: "Linux's dm-writecache in persistent memory, below ext4",
    look: hollow("#aa4499", &[10, 6], Mark::Circle),
    uses: all_of(&[Uses::SCM_SIZE, Uses::PERSISTENT_MEMORY]),
    engine: alone(writecache::IN_MEMORY),
};

const WRITECACHE_SSD_ALONE: Design = Design {
    name: "writecache-ssd",
    about: "Linux's dm-writecache on a second drive, below ext4",
    look: hollow("#6699cc", &[5, 2, 5, 7], Mark::Plus),
    uses: all_of(&[Uses::SCM_SIZE, Uses::CACHE_DRIVE]),
    engine: alone(writecache::ON_DRIVE),
};

impl Kind {
    pub const DIRECT: Self = Self(&Design {
        name: "direct",
        about: "The bare drive",
        look: look("#777777", &[2, 6], Mark::Up),
        uses: Uses::empty(),
        engine: Engine::Model(Model {
            min_cache_blocks: 0,
            ..model(direct::CODE, Logs::Nothing, LogPlace::None)
        }),
    });
    pub const NOJOURNAL: Self = Self(&Design {
        name: "nojournal",
        about: "A volatile cache with no journal",
        look: look("#56b4e9", &[7, 3, 2, 3], Mark::Down),
        uses: all_of(&[CACHE, Uses::DIRTY_EXPIRE]),
        engine: Engine::Model(Model {
            counterpart: Some("linux-ext4-nojournal"),
            ..model(journal::CODE, Logs::Nothing, LogPlace::None)
        }),
    });
    pub const JOURNAL: Self = Self(&Design {
        name: "journal",
        about: "Every block is logged on the target, as ext4 data=journal",
        look: look("#d55e00", &[11, 3], Mark::Square),
        uses: EXT4,
        engine: Engine::Model(Model {
            counterpart: Some("linux-ext4-journal"),
            ..model(journal::CODE, EVERYTHING, LogPlace::Device)
        }),
    });
    pub const UBJ: Self = Self(&Design {
        name: "ubj",
        about: "One persistent cache that commits in place",
        look: look("#0072b2", &[], Mark::Circle),
        uses: all_of(&[PERSISTENT, CHECKPOINTS]),
        engine: Engine::Model(model(ubj::CODE, EVERYTHING, LogPlace::InPlace)),
    });
    pub const TRANSCM: Self = Self(&Design {
        name: "transcm",
        about: "A volatile cache, and a transactional write cache in persistent memory",
        look: look("#000000", &[2, 2, 2, 6], Mark::Bowtie),
        uses: all_of(&[SCM, Uses::SCM_MODE]),
        engine: Engine::Model(model(transcm::CODE, Logs::ByScmMode, LogPlace::Scm)),
    });
}

/// The names of a sweep's files hold a scheme's place in this list, so new ones go at the end.
pub const BUILT_IN: [Kind; 23] = [
    Kind::DIRECT,
    Kind::NOJOURNAL,
    Kind::JOURNAL,
    Kind(&Design {
        name: "ordered",
        about: "Data goes home, then metadata is logged, as ext4 data=ordered",
        look: look("#e69f00", &[2, 2], Mark::Diamond),
        uses: EXT4,
        engine: Engine::Model(Model {
            counterpart: Some("linux-ext4"),
            ..model(journal::CODE, Logs::Always(DataMode::Ordered), LogPlace::Device)
        }),
    }),
    Kind(&Design {
        name: "writeback",
        about: "Only metadata is logged, as ext4 data=writeback",
        look: look("#cc79a7", &[4, 6], Mark::Left),
        uses: EXT4,
        engine: Engine::Model(model(
            journal::CODE,
            Logs::Always(DataMode::Writeback),
            LogPlace::Device,
        )),
    }),
    Kind(&Design {
        name: "memjournal",
        about: "Half the memory is a volatile cache and half a persistent log",
        look: look("#009e73", &[8, 2, 2, 2, 2, 2], Mark::Right),
        uses: all_of(&[JBD2, PERSISTENT]),
        engine: Engine::Model(Model {
            min_cache_blocks: MIN_LOG_BLOCKS,
            ..model(journal::CODE, EVERYTHING, LogPlace::HalfOfCache)
        }),
    }),
    Kind(&Design {
        name: "jbdscm",
        about: "A volatile cache, and a log in persistent memory",
        look: look("#882255", &[12, 2, 4, 2], Mark::Hourglass),
        uses: all_of(&[JBD2, SCM, Uses::SCM_MODE]),
        engine: Engine::Model(Model {
            counterpart: Some("linux-ext4-extjournal"),
            ..model(journal::CODE, Logs::ByScmMode, LogPlace::Scm)
        }),
    }),
    Kind::TRANSCM,
    Kind::UBJ,
    Kind(&Design {
        name: "linux-ext4",
        about: "The real kernel: ext4 with data=ordered, which is its default",
        look: hollow("#e69f00", &[1, 3], Mark::Diamond),
        uses: REAL_EXT4,
        engine: ext4(Some(DataMode::Ordered), false),
    }),
    Kind(&Design {
        name: "linux-ext4-journal",
        about: "The real kernel: ext4 with data=journal",
        look: hollow("#d55e00", &[7, 7], Mark::Square),
        uses: REAL_EXT4,
        engine: ext4(Some(DataMode::Journal), false),
    }),
    Kind(&Design {
        name: "linux-ext4-nojournal",
        about: "The real kernel: ext4 with no journal",
        look: hollow("#56b4e9", &[4, 5, 1, 5], Mark::Down),
        uses: Uses::CACHE_SIZE,
        engine: ext4(None, false),
    }),
    Kind(&Design {
        name: "linux-ext4-fastcommit",
        about: "The real kernel: ext4 with fast commits",
        look: hollow("#e69f00", &[1, 2, 1, 2, 1, 6], Mark::Left),
        uses: REAL_EXT4,
        engine: ext4(Some(DataMode::Ordered), true),
    }),
    Kind(&Design {
        name: "linux-xfs",
        about: "The real kernel: XFS",
        look: hollow("#009e73", &[3, 2, 3, 7], Mark::Right),
        uses: Uses::CACHE_SIZE,
        engine: Engine::Kernel(KernelFileSystem::Xfs),
    }),
    Kind(&Design {
        name: "linux-btrfs",
        about: "The real kernel: Btrfs",
        look: hollow("#cc79a7", &[14, 7], Mark::Bowtie),
        uses: Uses::CACHE_SIZE,
        engine: Engine::Kernel(KernelFileSystem::Btrfs),
    }),
    Kind(&Design {
        name: "linux-tmpfs",
        about: "The real kernel with no device, which shows the most that any cache could gain",
        look: hollow("#777777", &[1, 5], Mark::Star),
        uses: Uses::empty(),
        engine: Engine::Kernel(KernelFileSystem::Tmpfs),
    }),
    Kind(&Design {
        name: "linux",
        about: "The real kernel, in a new folder on whatever file system is there; needs no root",
        look: hollow("#000000", &[3, 9], Mark::Up),
        uses: Uses::CACHE_SIZE,
        engine: Engine::Kernel(KernelFileSystem::Existing),
    }),
    Kind(&Design {
        name: "ubj-plus",
        about: "UBJ, changed so that it writes a block home only when it must",
        look: look("#332288", &[5, 3], Mark::Plus),
        uses: all_of(&[PERSISTENT, Uses::CHECKPOINT_INTERVAL, Uses::PLUS_PARTS]),
        engine: Engine::Model(model(ubj::PLUS_CODE, EVERYTHING, LogPlace::InPlace)),
    }),
    Kind(&Design {
        name: "nvlog",
        about: "ext4 with its volatile cache, and a log in persistent memory that absorbs syncs",
        look: look("#999933", &[4, 2, 1, 2], Mark::Cross),
        uses: all_of(&[EXT4, SCM]),
        engine: Engine::Model(model(
            nvlog::CODE,
            Logs::Always(DataMode::Writeback),
            LogPlace::DeviceAndScm,
        )),
    }),
    Kind(&Design {
        name: "linux-ext4-extjournal",
        about: "The real kernel: ext4 with data=ordered, and its journal on a device in memory",
        look: hollow("#882255", &[9, 5, 4, 5], Mark::Hourglass),
        uses: REAL_EXT4,
        engine: Engine::Kernel(KernelFileSystem::Ext4 {
            data: Some(DataMode::Ordered),
            fast_commit: false,
            journal_in_memory: true,
        }),
    }),
    Kind(&Design {
        name: "ubj-hybrid",
        about: "A volatile cache, and persistent memory for only what must be durable",
        look: look("#117733", &[14, 3, 2, 3], Mark::Star),
        uses: all_of(&[SCM, Uses::DIRTY_EXPIRE]),
        engine: Engine::Model(model(
            hybrid::CODE,
            Logs::Always(DataMode::Ordered),
            LogPlace::InPlaceInScm,
        )),
    }),
    Kind(&below_ext4(writecache::IN_MEMORY, &WRITECACHE_ALONE)),
    Kind(&below_ext4(writecache::ON_DRIVE, &WRITECACHE_SSD_ALONE)),
];

/// For a scheme that a user has added, or that a result names.
pub const OTHER_LOOK: Look = hollow("#44aa99", &[6, 1], Mark::Cross);
