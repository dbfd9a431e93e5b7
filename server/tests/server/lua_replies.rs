//! Scripts and functions answer as Redis's do, byte for byte.

use pcache_testkit::Server;

use crate::peer::{assert_same_replies, evals, requests};

#[test]
fn values_cross_between_lua_and_replies() {
    let scripts = r#"
        return {KEYS[1], ARGV[1], ARGV[2] + 1, #KEYS, #ARGV}
        return {1, 2.9, -2.9, 'x', true, false, {}, {{3}}, nil, 4}
        return {2^53, 2^63, -2^63, 1/0, 0/0}
        return {{ok = 'a\r\nb'}, {err = 'E x'}, {ok = 1}, function() end, cjson.null}
        return {{double = 1.5}, {double = 1/0}, {big_number = '12'}, {map = {a = {1}}}, {set = {a = 1}}}
        return {verbatim_string = {format = 'md', string = 'x'}}
        return setmetatable({}, {__index = function() error('called') end})
        return
        return 1, 2
        redis.setresp(3) return {true, false}
        return {redis.call('set', KEYS[1], 1), redis.call('incr', KEYS[1]), redis.call('get', 'none')}
        return {type(redis.call('get', 'none')), redis.call('ping').ok, redis.call('mget', 'none', 'k')}
        redis.call('set', 'n', 1e15) redis.call('incrby', 'n', -3) return redis.call('get', 'n')
        redis.call('set', 'n', 1.5) return redis.call('get', 'n')
        redis.call('hset', 'h', 'f', 'v') redis.call('zadd', 'z', 1.5, 'm') redis.call('sadd', 's', 'm')
        return {redis.call('hgetall', 'h'), redis.call('zscore', 'z', 'm'), redis.call('smembers', 's')}
        redis.setresp(3) return {redis.call('hgetall', 'h'), redis.call('zscore', 'z', 'm'), redis.call('smembers', 's')}
        redis.setresp(3) return {type(redis.call('get', 'none')), redis.call('info', 'cluster').verbatim_string.format}
        return redis.call('xread', 'streams', 'none', '$')
        redis.call('select', 1) return redis.call('exists', 'k')
        return redis.call('exists', 'k')
        return {redis.sha1hex(''), redis.sha1hex(12), redis.replicate_commands(), redis.acl_check_cmd('get', 'k')}
        return {redis.LOG_WARNING, redis.REPL_ALL, redis.REPL_NONE, redis.breakpoint(), _VERSION}
        return {('%5.2f'):format(1), ('a-b'):gsub('-', '+'), table.concat({unpack({1, 2, 3}, 2)}, ',')}
        local found = {} for word in ('a b'):gmatch('%a') do table.insert(found, 1, word) end return found
        return {coroutine.wrap(function() coroutine.yield(redis.call('ping')) end)(), loadstring('return 5')()}
        local count = 0 for _ in pairs(bit) do count = count + 1 end return {count, rawget(_G, 'none')}
    "#;
    assert_same_replies(Server::redis, &evals(scripts));
}

#[test]
fn errors_have_the_same_words() {
    let scripts = r#"
        return +
        return missing
        x = 1
        rawset(_G, 'x', 1)
        local t return t.x
        error('plain')
        error('bare', 0)
        error()
        error({err = 'CODE given'})
        return {err = 'given'}
        return redis.error_reply('one')
        return redis.error_reply('-TWO words')
        return redis.error_reply(1)
        return redis.status_reply('fine')
        return redis.call()
        return redis.pcall()
        return redis.call('get', {})
        return redis.call('nothing')
        return redis.call('get')
        return redis.call('multi')
        return redis.call('eval', 'return 1', 0)
        return redis.call('config', 'get', 'dir')
        redis.call('set', 'k', 'a') redis.call('incr', 'k')
        return redis.pcall('lpush', 'k', 1).err
        return {pcall(redis.call, 'incr', 'k')}
        return {pcall(error, {1})}
        return {xpcall(function() redis.call('incr', 'k') end, function(e) return e.err .. '!' end)}
        return {loadstring('x x')}
        redis.sha1hex()
        redis.setresp(4)
        redis.log(1)
        redis.log('a', 'b')
        redis.log(9, 'b')
        redis.set_repl(9)
        redis.acl_check_cmd('nothing')
        table.insert(1, 2)
        for _ in pairs(nil) do end
        unpack({}, 1, 1e6)
    "#;
    assert_same_replies(Server::redis, &evals(scripts));
}

#[test]
fn cjson_is_the_same() {
    let scripts = r#"
        return cjson.encode({1, 'a', true, cjson.null, {}, {a = {2}}, {[3] = 1}, {[1.5] = 1}, {[0] = 1}})
        return cjson.encode({0, -1, 0.1, 1/3, 1e14, 99999999999999, 1e-5, 1.5e300, 123456789012345678, 0.0001})
        return cjson.encode('"\\/\b\f\n\r\t\0\31\127\255é')
        return cjson.encode({a = 1, b = 2, name = 3, [7] = 4})
        return cjson.encode(nil)
        cjson.encode()
        cjson.encode({[20] = 1})
        cjson.encode({[true] = 1})
        cjson.encode({type})
        cjson.encode(1/0)
        local t = {} t[1] = t cjson.encode(t)
        return cjson.encode(cjson.decode(' {"a": [1, -2.5e1, null, false], "b": {}, "c": [], "d": "x"} '))
        return cjson.decode([["\u00e9\ud83d\ude00\n\/\u0000"]])
        return cjson.encode(cjson.decode('[0x1f, +1, 01, 1., 1E+2, -0.5]'))
        return {tostring(cjson.decode('-Infinity')), tostring(cjson.decode('1e999')), cjson.decode(12)}
        return cjson.decode('null') == cjson.null
        cjson.decode('')
        cjson.decode('{')
        cjson.decode('{"a" 1}')
        cjson.decode('{"a":1,}')
        cjson.decode('{"a":1]')
        cjson.decode('[1 2]')
        cjson.decode('[1,]')
        cjson.decode('1 "x"')
        cjson.decode('nul')
        cjson.decode('-')
        cjson.decode('.5')
        cjson.decode('"abc')
        cjson.decode([["a\x"]])
        cjson.decode([["a\ud83d"]])
        cjson.decode(('['):rep(1001))
        cjson.decode(false)
        return {pcall(cjson.decode, '?')}
        cjson.encode_max_depth(0)
        return {cjson.encode_sparse_array()}
        cjson.encode_sparse_array(true) return cjson.encode({[20] = 1})
        cjson.encode_invalid_numbers('null') return cjson.encode({1/0})
        cjson.decode_invalid_numbers(false) return cjson.decode('01')
        cjson.encode_number_precision(3) return cjson.encode({1234, 1.2345, 999.9})
    "#;
    assert_same_replies(Server::redis, &evals(scripts));
}

#[test]
fn cmsgpack_struct_and_bit_are_the_same() {
    let scripts = r#"
        return cmsgpack.pack(0, 127, 128, 256, 65536, 2^32, -1, -32, -33, -129, -32769, -2^31 - 1, 1.5, 0.1, 1/0, 2^64)
        return cmsgpack.pack(nil, true, false, '', ('x'):rep(32), ('x'):rep(256), {}, {1, {a = 2}}, {[2] = 1}, type)
        local t = {} for i = 1, 20 do t[i] = i end return cmsgpack.pack(t)
        local t = {} t[1] = t return cmsgpack.pack(t)
        return cjson.encode({cmsgpack.unpack(cmsgpack.pack(-33, -2^40, 2^40, 1.5, 0.1, 'a', {1, {b = false}}))})
        return {cmsgpack.unpack_one('\1\2\3', 1)}
        return {cmsgpack.unpack_limit('\1\2\3', 5)}
        cmsgpack.pack()
        cmsgpack.unpack('\146\1')
        cmsgpack.unpack('\193')
        cmsgpack.unpack_one('\1', 5)
        return struct.pack('>bBhHi3I<lLxfdc2c0s', -1, 255, -2, 258, -3, 4, -5, 2^40, 1.5, 0.1, 'abc', 'de', 'f')
        return {struct.unpack('>bBh<i3Bc0s', '\255\255\255\254\253\255\255\2abcd\0')}
        return {tostring(struct.unpack('d', struct.pack('d', 0.1))), struct.unpack('B', 'abc', 3)}
        return {struct.pack('!4 b i h d', 1, 2, 3, 4), struct.size('!bdbi2'), struct.size('bdc5')}
        struct.pack('z')
        struct.pack('i', 'x')
        struct.pack('i33', 1)
        struct.pack('c3', 'a')
        struct.pack('!3')
        struct.unpack('i', 'a')
        struct.unpack('s', 'a')
        struct.unpack('c0', 'a')
        struct.unpack('b', 'a', 0)
        struct.size('s')
        return {bit.tobit(2^32 + 5), bit.tobit(2^31), bit.tobit(-1.5), bit.bnot(0), bit.bswap(0x12345678)}
        return {bit.band(7, 6, '12'), bit.bor(1, 2, 4), bit.bxor(5, 1), bit.lshift(1, 33), bit.rshift(-1, 28)}
        return {bit.arshift(-256, 4), bit.rol(0x80000001, 1), bit.ror(1, 1)}
        return {bit.tohex(255), bit.tohex(255, -4), bit.tohex(-1, 20), bit.tohex(1, 0)}
        bit.band()
        bit.bor(1, 'x')
    "#;
    assert_same_replies(Server::redis, &evals(scripts));
}

#[test]
fn eval_and_script_take_the_same_requests() {
    let lines = r##"
        EVAL "return 1" -1
        EVAL "return 1" 2 a
        EVAL "return 1" x
        EVALSHA short x
        EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0
        SCRIPT LOAD "return 1"
        EVALSHA_RO E0E1F9FABFC9D4800C877A703B823AC0578FF8DB 0
        SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db none
        SCRIPT FLUSH maybe
        SCRIPT FLUSH async
        SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db
        SCRIPT LOAD "x x"
        SCRIPT KILL
        SCRIPT DEBUG no
        EVAL_RO "return redis.call('del', 'a')" 0
        EVAL_RO "return redis.call('publish', 'a', 'b')" 0
        EVAL "#!lua" 0
        EVAL "#!python\nreturn 1" 0
        EVAL "#!lua a=b\nreturn 1" 0
        EVAL "#!lua flags=fast\nreturn 1" 0
        EVAL "#!lua flags=\n\nerror('third line')" 0
        EVAL "#!lua flags=no-writes,allow-stale\nreturn redis.call('del', 'a')" 0
        EVAL_RO "#!lua\nreturn 1" 0
        SET kept 1
        CONFIG SET maxmemory 1
        EVAL "return redis.call('get', 'kept')" 0
        EVAL "return redis.call('set', 'a', 1)" 0
        EVAL "redis.call('del', 'kept') return redis.call('set', 'a', 1)" 0
        EVAL "#!lua\nreturn 1" 0
        EVAL "#!lua flags=no-writes\nreturn 1" 0
        EVAL "#!lua flags=allow-oom\nreturn redis.call('set', 'a', 1)" 0
        CONFIG SET maxmemory 0
        MULTI
        EVAL "return redis.call('incr', 'a')" 0
        EVAL "error('x')" 0
        EXEC
    "##;
    assert_same_replies(Server::redis, &requests(lines));
}

#[test]
fn functions_take_the_same_requests() {
    let lines = r##"
        FUNCTION LOAD "return 1"
        FUNCTION LOAD "#!lua\n"
        FUNCTION LOAD "#!js name=a\n"
        FUNCTION LOAD "#!lua name=a name=b\n"
        FUNCTION LOAD "#!lua name=a-b\n"
        FUNCTION LOAD "#!lua name=a size=1\n"
        FUNCTION LOAD "#!lua name=a\n"
        FUNCTION LOAD "#!lua name=a\nx x"
        FUNCTION LOAD "#!lua name=a\nredis.call('ping')"
        FUNCTION LOAD "#!lua name=a\nwhile true do end"
        FUNCTION LOAD "#!lua name=a\nredis.register_function()"
        FUNCTION LOAD "#!lua name=a\nredis.register_function('f')"
        FUNCTION LOAD "#!lua name=a\nredis.register_function('f', 1)"
        FUNCTION LOAD "#!lua name=a\nredis.register_function('f g', function() end)"
        FUNCTION LOAD "#!lua name=a\nredis.register_function{function_name = 'f'}"
        FUNCTION LOAD "#!lua name=a\nredis.register_function{callback = 1}"
        FUNCTION LOAD "#!lua name=a\nredis.register_function{flags = {'fast'}}"
        FUNCTION LOAD "#!lua name=a\nfor i = 1, 2 do redis.register_function('f', function() end) end"
        FUNCTION LOAD NOW "#!lua name=a\n"
        FUNCTION LOAD "#!lua name=a\nredis.register_function('put', function(k, a) return redis.call('set', k[1], a[1]) end)"
        FUNCTION LOAD "#!lua name=a\nredis.register_function('other', function() end)"
        FUNCTION LOAD "#!lua name=b\nredis.register_function('put', function() end)"
        FUNCTION DUMP
        FUNCTION LOAD REPLACE "#!lua name=b\nlocal n = 0 redis.register_function{function_name = 'count', description = 'Counts', flags = {'no-writes', 'allow-stale'}, callback = function(_, a) n = n + 1 return a[1] and redis.call(a[1], 'k') or n end}"
        FCALL put 1 k v
        FCALL PUT 0
        FCALL_RO put 1 k v
        FCALL_RO count 0
        FCALL count 0
        FCALL count 0 del
        FCALL count x
        FCALL count 1
        FCALL none 0
        FUNCTION LIST LIBRARYNAME B* WITHCODE
        FUNCTION LIST LIBRARYNAME a
        FUNCTION LIST LIBRARYNAME
        FUNCTION LIST everything
        FUNCTION STATS
        FUNCTION KILL
        FUNCTION RESTORE garbage
        FUNCTION RESTORE garbage-that-is-longer
        FUNCTION RESTORE garbage sometimes
        FUNCTION DELETE b
        FUNCTION DELETE b
        FLUSHALL
        FCALL put 1 k v
        FUNCTION FLUSH maybe
        FUNCTION FLUSH SYNC
        FUNCTION LIST
    "##;
    assert_same_replies(Server::redis, &requests(lines));
}
