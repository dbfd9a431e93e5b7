//! The requests that are sent, by family.
//!
//! `<a|b>` is a choice and `[a|b]` an optional one. `{a}` repeats, `#{a}` repeats after its count, and `&{a}` repeats
//! as often as the last repetition did. `$name` is a random word from `words.rs`. A line that is there twice is
//! sent twice as often.

pub const FAMILIES: [&str; 13] = [
    KEYS,
    STRINGS,
    BITMAPS,
    HYPERLOGLOGS,
    LISTS,
    SETS,
    HASHES,
    FIELD_EXPIRY,
    SORTED_SETS,
    PLACES,
    STREAMS,
    WORK_QUEUE,
    SORTING,
];

const KEYS: &str = "
    del {$key}
    del $key
    del $key
    unlink {$key}
    exists {$key}
    touch {$key}
    type $key
    rename $key $key
    renamenx $key $key
    copy $key $key [DB $db] [REPLACE]
    move $key $db
    keys $glob
    scan $cursor [MATCH $glob] [COUNT <100000|100000|3>] [TYPE <string|list|set|hash|zset|STREAM>]
    randomkey
    dbsize
    expire $key $seconds [NX|XX|GT|LT] [XX]
    pexpire $key $ms [NX|XX|GT|LT]
    expireat $key $unix-seconds [NX|XX|GT|LT]
    pexpireat $key $unix-ms [NX|XX|GT|LT]
    ttl $key
    pttl $key
    expiretime $key
    pexpiretime $key
    persist $key
    dump $key
    restore $key <0|$ms> $payload [REPLACE] [IDLETIME $count|FREQ $count]
    restore-asking $key 0 $payload [REPLACE]
    restore $key $unix-ms $payload ABSTTL [REPLACE]
    object encoding $key
    object refcount $key
    object idletime $key
    object freq $key
    memory usage $key [SAMPLES $count]
    set $string $value
    rpush $list {$value}
    sadd $set {$member}
    hset $hash {$member $value}
    zadd $zset {$score $member}
    xadd $stream $new-id $member $value";

/// Sent seldom, because they undo what the others built.
pub const DATABASES: &str = "
    select $db
    select 0
    swapdb $db $db
    flushdb [SYNC|ASYNC]
    flushall [SYNC|ASYNC]";

const STRINGS: &str = "
    set $string $value [NX|XX] [GET] [EX $seconds|PX $ms|EXAT $unix-seconds|PXAT $unix-ms|KEEPTTL]
    set $string <$integer|$float>
    setnx $string $value
    setex $string $seconds $value
    psetex $string $ms $value
    mset {$string $value}
    msetnx {$string $value}
    get $string
    mget {$string}
    getset $string $value
    getex $string [EX $seconds|PX $ms|EXAT $unix-seconds|PXAT $unix-ms|PERSIST]
    getdel $string
    strlen $string
    append $string $value
    setrange $string $offset $value
    getrange $string $index $index
    substr $string $index $index
    incr $string
    decr $string
    incrby $string $integer
    decrby $string $integer
    incrbyfloat $string $float
    set $string $letters
    lcs $string $string [LEN|IDX|IDX] [MINMATCHLEN $count] [WITHMATCHLEN]";

const BITMAPS: &str = r"
    set $string <$value|$bytes>
    del $string
    setbit $string $offset <0|1>
    getbit $string $offset
    bitcount $string [$index $index [BYTE|BIT]]
    bitpos $string <0|1> [$index [$index [BYTE|BIT]]]
    bitop <AND|OR|XOR> $string {$string}
    bitop NOT $string $string
    bitfield $string {[OVERFLOW <WRAP|SAT|FAIL>] <GET $width $slot|<SET|INCRBY> $width $slot $integer>}
    bitfield $string {[OVERFLOW <WRAP|SAT|FAIL>] <SET|INCRBY> $width $slot $integer}
    bitfield_ro $string [{GET $width $slot}]";

const HYPERLOGLOGS: &str = "
    pfadd $hll [{$value}]
    pfadd $hll {$bytes $bytes $bytes $bytes}
    pfadd $hll {$bytes $bytes $bytes $bytes}
    pfcount $hll
    pfcount {$hll}
    pfmerge $hll [{$hll}]
    pfdebug <ENCODING|ENCODING|DECODE|DECODE|DECODE|DECODE|TODENSE> $hll
    <del $hll|get $hll|get $hll|getrange $hll 0 15|pfcount $hll>";

const LISTS: &str = "
    lpush $list {$value}
    rpush $list {$value}
    rpush $list {$member $member}
    lpushx $list {$member}
    rpushx $list {$member}
    lpop $list [$count]
    rpop $list [$count]
    llen $list
    lindex $list $index
    lrange $list $index $index
    lset $list $index $value
    linsert $list <BEFORE|AFTER> $member $value
    lrem $list $index $member
    ltrim $list <0|1|$index> <-1|-2|$index>
    lpos $list $member [RANK $index] [COUNT $count] [MAXLEN $count]
    lmove $list $list <LEFT|RIGHT> <LEFT|RIGHT>
    rpoplpush $list $list
    lmpop #{$list} <LEFT|RIGHT> [COUNT $count]
    blpop {$list} $timeout
    brpop {$list} $timeout
    blmove $list $list <LEFT|RIGHT> <LEFT|RIGHT> $timeout
    brpoplpush $list $list $timeout
    blmpop $timeout #{$list} <LEFT|RIGHT> [COUNT $count]";

const SETS: &str = "
    sadd $set {$member}
    sadd $set {$member $value}
    sadd $set {$integer}
    srem $set {$member}
    scard $set
    sismember $set $member
    smismember $set {$member}
    smembers $set
    smove $set $set $member
    spop $set [$count]
    srandmember $set [$index]
    sinter {$set}
    sunion {$set}
    sdiff {$set}
    sinterstore $set {$set}
    sunionstore $set {$set}
    sdiffstore $set {$set}
    sintercard #{$set} [LIMIT $count]
    sscan $set $cursor [MATCH $glob] [COUNT <100000|100000|3>]";

const HASHES: &str = "
    hset $hash {$member $value}
    hset $hash {$value <$integer|$float>}
    hmset $hash {$member <$integer|$float>}
    hsetnx $hash $member $value
    hget $hash $member
    hmget $hash {$member}
    hdel $hash {$member}
    hlen $hash
    hstrlen $hash $member
    hexists $hash $member
    hkeys $hash
    hvals $hash
    hgetall $hash
    hincrby $hash $member $integer
    hincrbyfloat $hash $member $float
    hrandfield $hash [$index [WITHVALUES]]
    hscan $hash $cursor [MATCH $glob] [COUNT <100000|100000|3>]";

const FIELD_EXPIRY: &str = "
    hset $hash {$member $value}
    hset $hash {$member $integer}
    <hincrby $hash $member $integer|hincrbyfloat $hash $member $float|hdel $hash $member|hgetall $hash>
    hexpire $hash $seconds [NX|XX|GT|LT] FIELDS #{$member}
    hpexpire $hash $ms [NX|XX|GT|LT] FIELDS #{$member}
    hexpireat $hash $unix-seconds [NX|XX|GT|LT] FIELDS #{$member}
    hpexpireat $hash $unix-ms [NX|XX|GT|LT] FIELDS #{$member}
    httl $hash FIELDS #{$member}
    hpttl $hash FIELDS #{$member}
    hexpiretime $hash FIELDS #{$member}
    hpexpiretime $hash FIELDS #{$member}
    hpersist $hash FIELDS #{$member}
    hgetex $hash [EX $seconds|PX $ms|EXAT $unix-seconds|PXAT $unix-ms|PERSIST] FIELDS #{$member}
    hsetex $hash [FNX|FXX] [EX $seconds|PX $ms|EXAT $unix-seconds|PXAT $unix-ms|KEEPTTL] FIELDS #{$member $value}
    hgetdel $hash FIELDS #{$member}";

const SORTED_SETS: &str = "
    zadd $zset {$score $member}
    zadd $zset {$score $member $score $value}
    zadd $zset [NX|XX] [GT|LT] [CH] {$score $member}
    zadd $zset [NX|XX] [GT|LT] INCR $score $member
    zincrby $zset $score $member
    zrem $zset {$member}
    zcard $zset
    zscore $zset $member
    zmscore $zset {$member}
    zrank $zset $member [WITHSCORE]
    zrevrank $zset $member [WITHSCORE]
    zcount $zset $score-bound $score-bound
    zrange $zset $index $index [REV] [WITHSCORES]
    zrange $zset $score-bound $score-bound BYSCORE [REV] [LIMIT $index $index] [WITHSCORES]
    zrevrange $zset $index $index [WITHSCORES]
    zrangebyscore $zset $score-bound $score-bound [WITHSCORES] [LIMIT $index $index]
    zrevrangebyscore $zset $score-bound $score-bound [WITHSCORES] [LIMIT $index $index]
    zrangestore $zset $zset <$index $index|$score-bound $score-bound BYSCORE [LIMIT $index $index]> [REV]
    zremrangebyrank $zset $index $index
    zremrangebyscore $zset $score-bound $score-bound
    zpopmin $zset [$count]
    zpopmax $zset [$count]
    zmpop #{$zset} <MIN|MAX> [COUNT $count]
    bzpopmin {$zset} $timeout
    bzpopmax {$zset} $timeout
    bzmpop $timeout #{$zset} <MIN|MAX> [COUNT $count]
    zrandmember $zset [$index [WITHSCORES]]
    zunion #{<$zset|$zset|$set>} [WEIGHTS &{$score}] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]
    zinter #{<$zset|$zset|$set>} [WEIGHTS &{$score}] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]
    zdiff #{<$zset|$zset|$set>} [WITHSCORES]
    zunionstore $zset #{<$zset|$zset|$set>} [WEIGHTS &{$score}] [AGGREGATE <SUM|MIN|MAX>]
    zinterstore $zset #{<$zset|$zset|$set>} [WEIGHTS &{$score}] [AGGREGATE <SUM|MIN|MAX>]
    zdiffstore $zset #{<$zset|$zset|$set>}
    zintercard #{<$zset|$zset|$set>} [LIMIT $count]
    zscan $zset $cursor [MATCH $glob] [COUNT <100000|100000|3>]
    sadd $set {$member}
    zadd level {0 $member 0 $value}
    zlexcount $level $lex-bound $lex-bound
    zrange $level $lex-bound $lex-bound BYLEX [REV] [LIMIT $index $index]
    zrangebylex $level $lex-bound $lex-bound [LIMIT $index $index]
    zrevrangebylex $level $lex-bound $lex-bound [LIMIT $index $index]
    zrangestore $zset $level $lex-bound $lex-bound BYLEX [REV] [LIMIT $index $index]
    zremrangebylex $level $lex-bound $lex-bound";

const PLACES: &str = "
    geoadd places [NX|XX] [CH] {$longitude $latitude $member}
    geoadd places {$longitude $latitude $value}
    geoadd edges [NX|XX] [CH] {<$longitude|180|-180|0> <$latitude|85.05112878|-85.05112878|86> $member}
    geopos <$places|edges> [{$member}]
    geohash <$places|edges> [{$member}]
    geodist $places $member $member [$unit]
    geosearch $places <FROMMEMBER $member|FROMLONLAT $longitude $latitude> $area $order $details
    geosearchstore $zset $places <FROMMEMBER $member|FROMLONLAT $longitude $latitude> $area $order [STOREDIST]
    georadius $places $longitude $latitude $distance $unit $order <$details|<STORE|STOREDIST> $zset>
    georadius_ro $places $longitude $latitude $distance $unit $order $details
    georadiusbymember $places $member $distance $unit $order <$details|<STORE|STOREDIST> $zset>
    georadiusbymember_ro $places $member $distance $unit $order $details
    <zrange $zset 0 -1 WITHSCORES|zrem places $member>";

const STREAMS: &str = "
    xadd $stream $new-id {$member $value}
    xadd $stream $new-id a $value b $integer
    xadd $stream $new-id a $value b $integer
    xadd $stream $new-id a $value b $integer
    xadd $stream [NOMKSTREAM] [$trim] $new-id a $value
    xtrim $stream $trim
    xdel $stream {$id}
    xsetid $stream $id [ENTRIESADDED $count] [MAXDELETEDID $id]
    xlen $stream
    xrange $stream $id-bound $id-bound [COUNT $count]
    xrevrange $stream $id-bound $id-bound [COUNT $count]
    xread [COUNT $count] [BLOCK 1] STREAMS {$stream} &{<$id|$id|0|$dollar>}
    xgroup create $stream $group <$id|0|$dollar> [MKSTREAM] [ENTRIESREAD $index]
    xgroup create $stream $group 0
    xgroup setid $stream $group <$id|0|$dollar> [ENTRIESREAD $index]
    <xgroup destroy $stream $group|xgroup delconsumer $stream $group $consumer|xlen $stream>
    xgroup createconsumer $stream $group $consumer
    xreadgroup GROUP $group $consumer [COUNT $count] [BLOCK 1] [NOACK] STREAMS {$stream} &{<$newer|$newer|$id|0>}
    xreadgroup GROUP $group $consumer [COUNT $count] STREAMS $stream <$newer|$newer|$id|0>
    xack $stream $group {$id}
    xpending $stream $group [[IDLE $idle] $id-bound $id-bound $count [$consumer]]
    xclaim $stream $group $consumer $idle {$id} [IDLE $ms|TIME $count] [RETRYCOUNT $index] [FORCE] [JUSTID] [LASTID $id]
    xautoclaim $stream $group $consumer $idle $id-bound [COUNT $count] [JUSTID]
    xinfo stream $stream [FULL [COUNT $count]]
    xinfo groups $stream
    xinfo consumers $stream $group";

/// One stream that nothing else overwrites, so that its pending entries pile up.
const WORK_QUEUE: &str = "
    xadd queue $next-id job $value
    xadd queue $next-id job $value
    xadd queue $next-id job $value
    xgroup create queue $group 0 MKSTREAM
    xreadgroup GROUP $group $consumer [COUNT $count] STREAMS queue $newer
    xreadgroup GROUP $group $consumer [COUNT $count] [NOACK] STREAMS queue <$newer|$recent-id|0>
    xack queue $group {$recent-id}
    xclaim queue $group $consumer $idle {$recent-id} [IDLE $ms] [RETRYCOUNT $index] [FORCE] [JUSTID] [LASTID $recent-id]
    xautoclaim queue $group $consumer $idle <-|$recent-id> [COUNT $count] [JUSTID]
    xpending queue $group [[IDLE $idle] <-|$recent-id> <+|$recent-id> $count [$consumer]]
    <xdel queue $recent-id|xdel queue $recent-id|xtrim queue MAXLEN $about 20 [LIMIT $count]>
    <xinfo groups queue|xinfo consumers queue $group|xinfo stream queue FULL COUNT $count>
    <xrange|xrevrange> queue <-|+|$recent-id> <-|+|$recent-id> COUNT $count
    <xgroup setid queue $group $recent-id|xgroup delconsumer queue $group $consumer|xlen queue|xlen queue>";

const SORTING: &str = "
    rpush $list {<$digit|$digit|$digit|$float>}
    sadd $set {$digit}
    zadd $zset {$score $digit}
    del <$list|$set|$zset>
    <set $weight <$digit|$float|$letters>|hset $weight f <$digit|$letters>>
    sort <$list|$set|$zset> $sorting [STORE $list]
    sort <$list|$set|$zset> $sorting
    sort_ro <$list|$set|$zset> $sorting";

/// Parts that several lines share.
pub fn phrase(name: &str) -> Option<&'static str> {
    Some(match name {
        "area" => "<BYRADIUS $distance $unit|BYBOX $distance $distance $unit>",
        "order" => "[COUNT $count [ANY]] [ASC|DESC]",
        "details" => "[WITHCOORD] [WITHDIST] [WITHHASH]",
        "trim" => "<MAXLEN <$count|9|30>|MINID $id|<MAXLEN $about $count|MINID $about $id> [LIMIT $count]>",
        "sorting" => "[BY $pattern] [LIMIT $index $index] [{GET $pattern}] [ASC|DESC] [ALPHA]",
        _ => return None,
    })
}
